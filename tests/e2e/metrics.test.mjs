// Metrics and the example alerts, with promtool as the judge.
import assert from 'node:assert/strict';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { test } from 'node:test';

import { jobFor, metric, startHeldService, unsentRows } from './lib/api.mjs';
import { ROOT, run, tempFile, until } from './lib/process.mjs';
import { startPublic } from './lib/public.mjs';
import { startPushService } from './lib/push-service.mjs';

const ALERTS = join(ROOT, 'config/alerts.yml');

async function promtool(args, input) {
  const { status, stdout, stderr } = await run('promtool', args, { input });
  assert.equal(status, 0, stdout + stderr);
}

test('metrics pass promtool, count what happened, and are all documented', async (t) => {
  const answer = ({ n, attempt }) => (n === 0 ? 410 : n === 1 && attempt === 1 ? 500 : 201);
  const [service, held, server] = await Promise.all([startPushService(t, { answer }), startHeldService(t), startPublic(t)]);
  await promtool(['check', 'metrics'], (await server.call('GET', '/metrics')).text);

  await server.finished((await server.submit(jobFor(service, 5))).id);
  await server.submit(jobFor(held, 3));
  const draft = await server.submit({ message: {}, draft: true, subscriptions: [...unsentRows(2), { endpoint: 'nonsense' }] });
  await server.call('POST', `/v1/jobs/${draft.id}/cancel`);
  const expected = {
    'pushfan_results_total{status="invalid"}': 1,
    'pushfan_results_total{status="cancelled"}': 2,
    'pushfan_results_total{status="accepted"}': 4,
    'pushfan_results_total{status="gone"}': 1,
    [`pushfan_origin_results_total{origin="${service.origin}",status="accepted"}`]: 4,
    [`pushfan_origin_requests_in_flight{origin="${held.origin}"}`]: 3,
    'pushfan_api_responses_total{code="202"}': 3,
    pushfan_retries_total: 1,
    pushfan_request_duration_seconds_count: 6,
    pushfan_vapid_tokens_signed_total: 2,
    pushfan_jobs_submitted_total: 3,
    pushfan_backlog_jobs: 1,
    pushfan_backlog_rows: 3,
    pushfan_store_up: 1,
  };
  for (const [series, value] of Object.entries(expected)) await until(async () => (await metric(server, series)) === value, series);
  await until(() => metric(server, 'pushfan_backlog_age_seconds'));
  assert.ok((await metric(server, 'pushfan_connections')) >= 2);

  const { text } = await server.call('GET', '/metrics');
  held.release();
  await promtool(['check', 'metrics'], text);
  const names = [...text.matchAll(/^# TYPE (\w+)/gm)].map(([, name]) => name);
  const namesIn = (path) => [...new Set(readFileSync(path, 'utf8').match(/\bpushfan_\w+/g))];
  assert.deepEqual(namesIn(ALERTS).filter((name) => !names.includes(name)), []);
  assert.deepEqual(names.filter((name) => !namesIn(join(ROOT, 'docs/monitoring.md')).includes(name)), []);
});

test('each example alert fires on its fault, and none on a healthy node', async () => {
  const origin = 'origin="https://push.example"';
  const healthy = {
    'up{}': '1x60',
    'pushfan_ready{}': '1x60',
    'pushfan_store_up{}': '1x60',
    'pushfan_api_responses_total{code="503"}': '0x60',
    'pushfan_backlog_age_seconds{}': '100x60',
    'pushfan_results_total{status="accepted"}': '0+1000x60',
    'pushfan_results_total{status="failed"}': '0+10x60',
    [`pushfan_origin_queued_rows{${origin}}`]: '1000x60',
    [`pushfan_origin_state{${origin},state="down"}`]: '0x60',
    [`pushfan_origin_state{${origin},state="throttled"}`]: '0x60',
    'pushfan_webhook_attempts_total{outcome="abandoned"}': '0x60',
    'pushfan_job_troubles_total{kind="gone"}': '3x60',
    'pushfan_crypto_backend_info{backend="ifma"}': '1x40',
  };
  const faults = {
    PushfanDown: { 'up{}': '0x60' },
    PushfanStoreFailing: { 'pushfan_store_up{}': '0x60' },
    PushfanRefusingRequests: { 'pushfan_api_responses_total{code="503"}': '0+1x60' },
    PushfanBacklogOld: { 'pushfan_backlog_age_seconds{}': '3000+60x60' },
    PushfanPushesFailing: { 'pushfan_results_total{status="failed"}': '0+100x60' },
    PushfanJobInTrouble: { 'pushfan_job_troubles_total{kind="gone"}': '0x45 1x15' },
    PushfanOriginDown: { [`pushfan_origin_state{${origin},state="down"}`]: '1x60' },
    PushfanOriginThrottled: { [`pushfan_origin_state{${origin},state="throttled"}`]: '1x60' },
    PushfanWebhooksAbandoned: { 'pushfan_webhook_attempts_total{outcome="abandoned"}': '0x45 1x15' },
    PushfanCryptoFellBack: { 'pushfan_crypto_backend_info{backend="openssl"}': '_x40 1x20' },
  };
  assert.deepEqual(Object.keys(faults), readFileSync(ALERTS, 'utf8').match(/(?<=- alert: )\w+/g));

  const scenario = (changes, firing) => ({
    interval: '1m',
    input_series: Object.entries({ ...healthy, ...changes }).map(([series, values]) => ({
      series: series.replace('{', '{job="pushfan",instance="a",'),
      values,
    })),
    promql_expr_test: [
      {
        expr: 'count by (alertname) (ALERTS{alertstate="firing"})',
        eval_time: '50m',
        exp_samples: firing.map((name) => ({ labels: `{alertname="${name}"}`, value: 1 })),
      },
    ],
  });
  const tests = [scenario({}, []), ...Object.entries(faults).map(([name, changes]) => scenario(changes, [name]))];
  await promtool(['check', 'rules', ALERTS]);
  await promtool(['test', 'rules', tempFile('tests.yml', { rule_files: [ALERTS], tests })]);
});
