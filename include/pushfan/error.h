/* How libpushfan reports failure. */
#ifndef PF_PUBLIC_ERROR_H
#define PF_PUBLIC_ERROR_H

#define PF_API __attribute__((visibility("default")))
#define PF_MUST_USE __attribute__((warn_unused_result))

typedef enum {
    PF_OK = 0,
    PF_EINVAL,     /* the input is malformed */
    PF_ETOOBIG,    /* the input is over a stated limit */
    PF_ENOTFOUND,  /* no such thing */
    PF_ECONFLICT,  /* not possible in the present state */
    PF_EMISMATCH,  /* two things that must agree do not */
    PF_EFULL,      /* no room now; later there may be */
    PF_EIO,        /* the operating system or a peer failed */
    PF_ESTORE,     /* the database failed */
    PF_ECRYPTO,    /* OpenSSL failed, or a signature or tag is wrong */
    PF_EFORBIDDEN, /* the caller is not allowed to */
} pf_err;

/* A failure in words fit for a user. It never holds a secret. Every `pf_why *` parameter may be NULL. */
typedef struct {
    char text[400];
} pf_why;

#endif
