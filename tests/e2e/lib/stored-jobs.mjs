// What the stores in ../stores were written against, and are read against.
import { authority } from './certificates.mjs';
import { startPushService, subscriptions } from './push-service.mjs';

export const ORIGIN = 'https://push.example';

/** Its rows are accepted, gone and invalid. */
export const DONE_JOB = {
  message: { payload: 'kept', ttl: 600, topic: 'news', urgency: 'high' },
  subscriptions: [...subscriptions(ORIGIN, 2), { id: 'bad', endpoint: 'nonsense' }],
};

/** A push service that stands in for ORIGIN, and the configuration that leads to it. */
export async function startStandIn(t, answer) {
  const service = await startPushService(t, { answer, tls: authority.issue('DNS:push.example') });
  const config = {
    origins: { [ORIGIN]: { connect_to: `127.0.0.1:${service.port}` } },
    webhooks: { secret: `whsec_${Buffer.alloc(32, 1).toString('base64')}` },
  };
  return { service, config };
}
