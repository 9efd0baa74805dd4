#include "base/file.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <libgen.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/mem.h"

enum {
    READ_SIZE = 8192,
    MAX_OPEN_FOLDERS = 8,
};

static pf_err fail_with_errno(pf_why *why, const char *verb, const char *path)
{
    int cause = errno;
    pf_why_set(why, "cannot %s %s: %s", verb, path, strerror(cause));
    return cause == ENOENT ? PF_ENOTFOUND : cause == EEXIST ? PF_ECONFLICT : PF_EIO;
}

pf_err pf_file_read(const char *path, size_t max_len, pf_buf *out, pf_why *why)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0) {
        return fail_with_errno(why, "read", path);
    }
    pf_err err = PF_OK;
    size_t start = out->len;
    for (ssize_t got = 1; got != 0 && !err;) {
        got = read(fd, pf_buf_reserve(out, READ_SIZE), READ_SIZE);
        if (got < 0 && errno != EINTR) {
            err = fail_with_errno(why, "read", path);
        } else if (got > 0 && (out->len += (size_t)got) - start > max_len) {
            err = pf_fail(why, PF_ETOOBIG, "%s is larger than %zu bytes", path, max_len);
        }
    }
    close(fd);
    return err;
}

bool pf_write_all(int fd, pf_str bytes)
{
    while (bytes.len > 0) {
        ssize_t written = write(fd, bytes.ptr, bytes.len);
        if (written >= 0) {
            bytes = pf_str_skip(bytes, (size_t)written);
        } else if (errno == EAGAIN) {
            poll(&(struct pollfd){.fd = fd, .events = POLLOUT}, 1, -1);
        } else if (errno != EINTR) {
            return false;
        }
    }
    return true;
}

void pf_file_sync_parent(const char *path)
{
    char *copy = pf_strdup(path);
    int fd = open(dirname(copy), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (fd >= 0) {
        fsync(fd);
        close(fd);
    }
    free(copy);
}

/* Writes a temporary file, then gives it its name with link() or rename(). */
static pf_err publish(const char *path, pf_str contents, mode_t mode, int (*name)(const char *, const char *),
                      pf_why *why)
{
    pf_buf temporary = {0};
    pf_buf_printf(&temporary, "%s.XXXXXX", path);

    int fd = mkostemp(temporary.ptr, O_CLOEXEC);
    bool done = fd >= 0 && fchmod(fd, mode) == 0 && pf_write_all(fd, contents) && fsync(fd) == 0 &&
                name(temporary.ptr, path) == 0;
    pf_err err = done ? PF_OK : fail_with_errno(why, "write", path);
    if (fd >= 0) {
        close(fd);
        unlink(temporary.ptr);
        pf_file_sync_parent(path);
    }
    pf_buf_deinit(&temporary);
    return err;
}

pf_err pf_file_create(const char *path, pf_str contents, mode_t mode, pf_why *why)
{
    return publish(path, contents, mode, link, why);
}

pf_err pf_file_replace(const char *path, pf_str contents, mode_t mode, pf_why *why)
{
    return publish(path, contents, mode, rename, why);
}

int pf_file_open_temporary(const char *folder)
{
    const char *folders[] = {folder, getenv("TMPDIR"), "/var/tmp", "/tmp"};
    int fd = -1;

    for (size_t i = 0; i < PF_COUNT(folders) && fd < 0; i++) {
        char path[PATH_MAX];
        if (folders[i] && folders[i][0] && snprintf(path, sizeof path, "%s/pushfan-XXXXXX", folders[i]) < PATH_MAX &&
            (fd = mkostemp(path, O_CLOEXEC)) >= 0) {
            unlink(path);
        }
    }
    return fd;
}

pf_err pf_dir_create(const char *path, pf_why *why)
{
    pf_err err = PF_OK;
    size_t len = strlen(path);

    for (size_t end = 1; end <= len && !err; end++) {
        if (end == len || path[end] == '/') {
            char *prefix = pf_str_dup((pf_str){path, end});
            if (mkdir(prefix, 0700) != 0 && errno != EEXIST) {
                err = fail_with_errno(why, "create the folder", prefix);
            }
            free(prefix);
        }
    }
    struct stat status;
    if (!err && (stat(path, &status) != 0 || !S_ISDIR(status.st_mode))) {
        err = pf_fail(why, PF_EIO, "%s is not a folder", path);
    }
    return err;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status, (void)kind, (void)walk;
    remove(path);
    return 0;
}

void pf_dir_remove(const char *path)
{
    nftw(path, remove_entry, MAX_OPEN_FOLDERS, FTW_DEPTH | FTW_PHYS);
}
