// Calls to the API. Paths are relative, so the dashboard also works under a proxy's prefix.

/**
 * @typedef {object} Job
 * @property {string} id
 * @property {?string} name
 * @property {?string} retry_of
 * @property {{payload?: string | object, payload_base64?: string, notification?: object}} message
 * @property {{shown: number, clicked: number}} [engagement]
 * @property {?{list: string, user_count?: number, tags?: string, seen_within?: string}} audience
 * @property {boolean} resolving whether more of its audience is still to become rows
 * @property {string} state
 * @property {number} total
 * @property {Record<string, number>} counts
 * @property {{status: string, reason: ?string, count: number, advice: ?string}[]} reasons
 * @property {string[]} warnings
 * @property {{origin: string, cause: string, rows: number, rate_limit: ?number, paused_until: ?string}[]} waiting
 * @property {string} identity
 * @property {string} priority
 * @property {?number} rate
 * @property {number} ttl
 * @property {?string} topic
 * @property {?string} send_at
 * @property {?string} send_at_local
 * @property {?string} tz
 * @property {{starts_at: string, pending: number}[]} [zones]
 * @property {string} created_at
 * @property {?string} started_at
 * @property {?string} finished_at
 */

const TOKEN_KEY = 'pushfan-token';

export const token = {
  get: () => sessionStorage.getItem(TOKEN_KEY),
  /** @param {string} value */
  set: (value) => sessionStorage.setItem(TOKEN_KEY, value),
  forget: () => sessionStorage.removeItem(TOKEN_KEY),
};

export class ApiError extends Error {
  /**
   * @param {number} status 0 if no answer came
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail.replace(/^./, (first) => first.toUpperCase()));
    this.status = status;
  }
}

/**
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>} a successful one; anything else is thrown as an ApiError
 */
export async function request(path, options = {}) {
  const headers = token.get() ? { authorization: `Bearer ${token.get()}` } : {};
  const response = await fetch(path, { ...options, headers: { ...options.headers, ...headers } }).catch(() => {
    throw new ApiError(0, 'the server cannot be reached');
  });
  if (!response.ok) {
    const problem = await response.json().catch(() => ({}));
    throw new ApiError(response.status, problem.detail ?? `the server answered ${response.status}`);
  }
  return response;
}

/** @param {string} path */
export const get = async (path) => (await request(path, { signal: AbortSignal.timeout(45_000) })).json();

/**
 * @param {string} path
 * @param {object} [body]
 */
export const post = async (path, body) => (await request(path, { method: 'POST', body: JSON.stringify(body) })).json();

/**
 * The result of a job that has one row.
 * @param {string} id
 * @returns {Promise<{status: string, code: ?number, attempts: number, reason: ?string, detail: ?string}>}
 */
export const onlyResult = (id) => get(`v1/jobs/${id}/results?limit=1`);

/**
 * Saves a response as a file. A link streams it to disk but cannot carry a token, so with one it goes through a blob.
 * @param {string} path
 * @param {string} name
 */
export async function download(path, name) {
  const link = document.createElement('a');
  link.download = name;
  link.href = token.get() ? URL.createObjectURL(await (await request(path)).blob()) : path;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}
