#include "store/private_postgres.h"

#include <arpa/inet.h>
#include <fcntl.h>
#include <glob.h>
#include <grp.h>
#include <libpq-fe.h>
#include <pwd.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/file.h"
#include "support/suite.h"

static char folder[] = "/tmp/pushfan-postgres-XXXXXX";
static char url[128];
static int port;
static pid_t server;

/* PostgreSQL refuses to run as root. */
static void drop_root(void)
{
    const struct passwd *user = geteuid() == 0 ? getpwnam("nobody") : NULL;
    if (user && (chown(folder, user->pw_uid, user->pw_gid) != 0 || setgroups(0, NULL) != 0 ||
                 setgid(user->pw_gid) != 0 || setuid(user->pw_uid) != 0)) {
        _exit(126);
    }
}

/* Runs one of PostgreSQL's programs in the folder. Debian keeps them off the PATH. */
static pid_t spawn(char **args)
{
    pid_t pid = fork();
    ck_assert_int_ge(pid, 0);
    if (pid > 0) {
        return pid;
    }
    drop_root();
    prctl(PR_SET_PDEATHSIG, SIGQUIT);
    int log = chdir(folder) == 0 ? open("log", O_WRONLY | O_CREAT | O_APPEND, 0600) : -1;
    if (log < 0 || pf_file_replace("password", PF_STR(POSTGRES_PASSWORD), 0600, NULL) != PF_OK) {
        _exit(126);
    }
    dup2(log, STDOUT_FILENO);
    dup2(log, STDERR_FILENO);

    char pattern[64];
    snprintf(pattern, sizeof pattern, "/usr/lib/postgresql/*/bin/%s", args[0]);
    glob_t found;
    const char *path = glob(pattern, 0, NULL, &found) == 0 ? found.gl_pathv[found.gl_pathc - 1] : args[0];
    args[0] = (char *)path; /* it finds its other files from this */
    execvp(path, args);
    _exit(127);
}

static int free_port(void)
{
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t len = sizeof address;
    int fd = socket(AF_INET, SOCK_STREAM, 0);
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address, len), 0);
    ck_assert_int_eq(getsockname(fd, (struct sockaddr *)&address, &len), 0);
    close(fd);
    return ntohs(address.sin_port);
}

/* False if the server exits, as when another program takes its port first. */
static bool try_to_serve(void)
{
    port = free_port();
    char port_text[8];
    snprintf(port_text, sizeof port_text, "%d", port);
    snprintf(url, sizeof url, "postgresql://pushfan:" POSTGRES_PASSWORD "@127.0.0.1:%d/postgres", port);
    server = spawn((char *[]){"postgres", "-D", "data", "-F", "-h", "127.0.0.1", "-k", "", "-p", port_text, "-c",
                              "shared_buffers=32MB", NULL});
    while (waitpid(server, NULL, WNOHANG) == 0) {
        if (PQping(url) == PQPING_OK) {
            return true;
        }
        usleep(10000);
    }
    return false;
}

void postgres_start(void)
{
    ck_assert(mkdtemp(folder));
    int status;
    waitpid(spawn((char *[]){"initdb", "-D", "data", "-N", "-U", "pushfan", "-A", "scram-sha-256", "--pwfile=password",
                             "-E", "UTF8", "--no-locale", NULL}),
            &status, 0);
    ck_assert_msg(status == 0, "initdb failed; is PostgreSQL installed? See %s/log", folder);
    for (int attempt = 1; !try_to_serve(); attempt++) {
        ck_assert_msg(attempt < 5, "PostgreSQL did not start; see %s/log", folder);
    }
}

void postgres_stop(void)
{
    kill(server, SIGQUIT);
    waitpid(server, NULL, 0);
    pf_dir_remove(folder);
}

const char *postgres_url(void)
{
    return url;
}

int postgres_port(void)
{
    return port;
}

long postgres_sql(const char *sql)
{
    PGconn *conn = PQconnectdb(url);
    PQclear(PQexec(conn, "SET client_min_messages = error"));
    PGresult *result = PQexec(conn, sql);
    ExecStatusType status = PQresultStatus(result);
    ck_assert_msg(status == PGRES_COMMAND_OK || status == PGRES_TUPLES_OK, "%s", PQerrorMessage(conn));
    long value = PQntuples(result) > 0 ? strtol(PQgetvalue(result, 0, 0), NULL, 10) : 0;
    PQclear(result);
    PQfinish(conn);
    return value;
}
