#include <errno.h>
#include <stdio.h>
#include <unistd.h>

#include <pushfan/key.h>

#include "base/file.h"
#include "cli/commands.h"

static pf_err write_key(const char *path, pf_str text, pf_why *why)
{
    if (!path || strcmp(path, "-") == 0) {
        return pf_write_all(STDOUT_FILENO, text) ? PF_OK
                                                 : pf_fail(why, PF_EIO, "cannot write the key: %s", strerror(errno));
    }
    pf_err err = pf_file_create(path, text, 0600, why);
    if (err == PF_ECONFLICT) {
        pf_why_set(why,
                   "%s already exists, and was left alone: subscriptions work only with the key they were made with",
                   path);
    }
    return err;
}

static int run(const pf_args *args)
{
    const char *path = pf_arg(args, "out");
    char text[PF_KEY_EXPORT_SIZE];
    pf_key *key;
    pf_why why;

    pf_err err = pf_key_generate(&key, &why);
    if (!err) {
        err = pf_key_export(key, pf_arg(args, "json") ? PF_KEY_JSON : PF_KEY_PEM, text, &why);
    }
    if (!err) {
        err = write_key(path, pf_str_of(text), &why);
    }
    if (!err) {
        fprintf(stderr, "Public key, for applicationServerKey in the browser:\n%s\n", pf_key_public(key));
    }
    explicit_bzero(text, sizeof text);
    pf_key_free(key);
    return err ? pf_refuse(args, "%s", why.text) : PF_EXIT_OK;
}

static const pf_flag flags[] = {
    {"json", NULL, "Write {\"publicKey\",\"privateKey\"}, as other Web Push tools do, in place of PEM", NULL},
    {"out", "FILE", "Write to a new file that only you can read, in place of stdout", NULL},
    {0},
};

const pf_command pf_keygen_command = {
    .name = "keygen",
    .summary = "Make a VAPID key",
    .description = "The private key goes to stdout or to a file, and the public key to stderr. Keep the private key:\n"
                   "a subscription works only with the key that it was made with. No file is ever overwritten.",
    .flags = flags,
    .run = run,
};
