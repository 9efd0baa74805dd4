#include "store/postgres_connect.h"

#include <inttypes.h>
#include <libpq-fe.h>
#include <openssl/x509.h>
#include <pwd.h>
#include <stdio.h>
#include <unistd.h>

#include "base/mem.h"

/* libpq quotes a URL that it cannot parse. And it takes part of a password with a bare "@" or "/" for a host, port or
 * database, which it then names in its messages. */
static bool is_well_formed(const char *url)
{
    const char *authority = strstr(url, "://") + 3;
    const char *after_user = authority + strcspn(authority, "@/");
    after_user += *after_user == '@';
    if (after_user[strcspn(after_user, "@?")] == '@') {
        return false;
    }
    PQconninfoOption *options = PQconninfoParse(url, NULL);
    bool parsed = options != NULL;
    PQconninfoFree(options);
    return parsed;
}

pf_err pf_postgres_check_url(const char *url, pf_why *why)
{
    if (!is_well_formed(url)) {
        return pf_fail(
            why, PF_EINVAL,
            "store is not a valid PostgreSQL URL: write postgresql://user:password@host:port/database, with "
            "only libpq's parameters after a \"?\", and with %%40 for @, %%2F for / and %%25 for %% in a password");
    }
    return PF_OK;
}

/* What the URL gives for a setting, or else the variable; "" if neither does. */
static const char *setting(const PQconninfoOption *options, const char *keyword)
{
    for (const PQconninfoOption *option = options; option->keyword; option++) {
        if (strcmp(option->keyword, keyword) == 0) {
            const char *value = option->val || !option->envvar ? option->val : getenv(option->envvar);
            return value ? value : "";
        }
    }
    return "";
}

static bool has_own_root_file(void)
{
    struct passwd entry;
    struct passwd *user = NULL;
    char scratch[1024];
    const char *home = getenv("HOME");
    if ((!home || !home[0]) && getpwuid_r(geteuid(), &entry, scratch, sizeof scratch, &user) == 0 && user) {
        home = user->pw_dir;
    }
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s/.postgresql/root.crt", home ? home : "");
    return access(path, F_OK) == 0;
}

static const char *system_root_file(void)
{
    const char *files[] = {getenv(X509_get_default_cert_file_env()), X509_get_default_cert_file(),
                           "/etc/ssl/certs/ca-certificates.crt"};
    for (size_t i = 0; i < PF_COUNT(files); i++) {
        if (files[i] && access(files[i], R_OK) == 0) {
            return files[i];
        }
    }
    return NULL;
}

/* With no file of roots, libpq fails rather than use the system's, and knows "system" only from version 16. Those roots
 * vouch for anybody's host, so they will do only if the name is checked too. */
static bool wants_system_roots(const PQconninfoOption *options)
{
    const char *mode = setting(options, "sslmode");
    const char *roots = setting(options, "sslrootcert");
    if (strcmp(roots, "system") == 0) {
        return !mode[0] || strcmp(mode, "verify-full") == 0;
    }
    return strcmp(mode, "verify-full") == 0 && !roots[0] && !setting(options, "service")[0] && !has_own_root_file();
}

PGconn *pf_postgres_connect(const char *url, int64_t patience_ms)
{
    PQconninfoOption *options = pf_must(PQconninfoParse(url, NULL));
    const char *roots = wants_system_roots(options) ? system_root_file() : NULL;
    PQconninfoFree(options);

    char patience[24];
    snprintf(patience, sizeof patience, "%" PRId64, patience_ms);
    /* The URL, given as dbname, overrides what comes before it. NULL is no value. */
    const char *const settings[][2] = {
        {"target_session_attrs", "read-write"},
        {"connect_timeout", "3"},
        {"keepalives_idle", "10"},
        {"keepalives_interval", "2"},
        {"tcp_user_timeout", patience},
        {"fallback_application_name", "pushfan"},
        {"dbname", url},
        {"client_encoding", "UTF8"},
        {"sslrootcert", roots},
        {"sslmode", roots ? "verify-full" : NULL},
    };
    const char *keywords[PF_COUNT(settings) + 1] = {NULL};
    const char *values[PF_COUNT(settings) + 1] = {NULL};
    for (size_t i = 0; i < PF_COUNT(settings); i++) {
        keywords[i] = settings[i][0];
        values[i] = settings[i][1];
    }
    return pf_must(PQconnectdbParams(keywords, values, 1));
}
