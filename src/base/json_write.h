/* Writes compact JSON onto a buffer.
 *
 * Each call adds one value: a member called `name`, or with a NULL name an element or a top-level value. The comma is
 * inferred from the buffer's last byte, so a document starts in an empty buffer, or after a newline or a space. */
#ifndef PF_BASE_JSON_WRITE_H
#define PF_BASE_JSON_WRITE_H

#include "base/buf.h"

/* `bracket` is one of {[ to open, and ]} to close. */
void pf_json_open(pf_buf *out, const char *name, char bracket);
void pf_json_close(pf_buf *out, char bracket);

/* Absent or NULL gives null. Bytes that are not UTF-8 become U+FFFD. */
void pf_json_str(pf_buf *out, const char *name, pf_str value);
void pf_json_text(pf_buf *out, const char *name, const char *value);

void pf_json_uint(pf_buf *out, const char *name, uint64_t value);
void pf_json_int(pf_buf *out, const char *name, int64_t value);
void pf_json_double(pf_buf *out, const char *name, double value); /* null unless finite */
void pf_json_bool(pf_buf *out, const char *name, bool value);
void pf_json_null(pf_buf *out, const char *name);
void pf_json_time(pf_buf *out, const char *name, int64_t wall_ms); /* RFC 3339; null for 0 */

/* `json` must already be valid JSON. */
void pf_json_raw(pf_buf *out, const char *name, pf_str json);

/* A member's name that is not a C string. Its value follows, with a NULL name. */
void pf_json_name(pf_buf *out, pf_str name);

#endif
