/* libpushfan: the cryptography of Web Push, for programs that bring their own HTTP client.
 * It does no network I/O. Like pushfan itself, it aborts if memory or OpenSSL's random generator fails. */
#ifndef PF_PUBLIC_PUSHFAN_H
#define PF_PUBLIC_PUSHFAN_H

#include <pushfan/encrypt.h>
#include <pushfan/error.h>
#include <pushfan/key.h>
#include <pushfan/token.h>

#endif
