/* Runs the reader over a whole input, and lists what it reports. */
#ifndef PF_TESTS_INTAKE_READING_H
#define PF_TESTS_INTAKE_READING_H

#include "intake/reader.h"
#include "support/suite.h"

#define TEST_URL "https://push.example/a"
#define TEST_P256DH "BFp1L-MGunzPt1Awtf1AHpSXgWWljWRXvfwWtUiUSnfP7uEoF0U2byHdj3xcMdN-OCbRI4GTnU_oNXFW40Py0-M"
#define TEST_AUTH "fik3nF9NMohve4-oAhgceg"
#define JSON_KEYS "\"keys\":{\"p256dh\":\"" TEST_P256DH "\",\"auth\":\"" TEST_AUTH "\"}"
#define JSON_FIELDS "\"endpoint\":\"" TEST_URL "\"," JSON_KEYS
#define JSON_ROW(id) "{\"id\":\"" id "\"," JSON_FIELDS "}"
#define LISTED(id) id " " TEST_URL " " TEST_P256DH " " TEST_AUTH "\n"

/* Gives a line for each row: "ID ENDPOINT [P256DH AUTH] [name=value...]", or "ID !REASON TEXT", with "-" for no id;
 * then "error: WHY" if the input fails. Asserts that cutting the input into chunks changes nothing.
 * The text lasts until the next call. */
const char *read_bytes(pf_str input, pf_reader_options options);
const char *read_text(const char *input);

/* Appends `text` as one gzip member. */
void add_gzip(pf_buf *out, pf_str text);

void add_repeated(pf_buf *out, const char *text, size_t times);

#endif
