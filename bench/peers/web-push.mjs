// npm web-push, as people loop over it, but with a keep-alive agent.
import { Agent } from 'node:https';
import { createSecureContext } from 'node:tls';

import * as webpush from 'web-push';

import { ca, keys, lookup, payload, sendAll, subject } from './common.mjs';

const agent = new Agent({ keepAlive: true, secureContext: createSecureContext({ ca }), lookup });
const options = { agent, TTL: 86400, vapidDetails: { subject, ...keys } };

await sendAll(50, async (row) => (await webpush.sendNotification(row, payload, options)).statusCode);
