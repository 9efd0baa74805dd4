// A private certificate authority, run with the openssl command.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';

import { tempDir } from './process.mjs';

function request(subject, extensions, signer = []) {
  const dir = tempDir();
  const files = { cert: join(dir, 'cert.pem'), key: join(dir, 'key.pem') };
  const args = ['req', '-x509', '-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-days', '2'];
  args.push('-subj', `/CN=${subject}`, '-keyout', files.key, '-out', files.cert, ...signer);
  execFileSync('openssl', [...args, ...extensions.flatMap((extension) => ['-addext', extension])], { stdio: 'pipe' });
  return files;
}

/** `ca` is the file to trust; `issue` gives the paths `{cert, key}` for names such as 'DNS:push.example'. */
export function newAuthority() {
  const root = request('pushfan test CA', []);
  const issue = (...names) =>
    request(
      'pushfan test server',
      [`subjectAltName=${names.join(',')}`, 'basicConstraints=critical,CA:FALSE'],
      ['-CA', root.cert, '-CAkey', root.key],
    );
  return { ca: root.cert, issue };
}

export const authority = newAuthority();
export const localhost = authority.issue('DNS:localhost', 'IP:127.0.0.1', 'IP:::1');
