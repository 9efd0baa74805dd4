#include "base/csv_cell.h"

#include "base/random.h"
#include "support/suite.h"

/* Takes off the quotes, as any reader of CSV does. */
static void unquote(pf_str cell, pf_buf *out)
{
    bool quoted = cell.len > 0 && cell.ptr[0] == '"';
    for (size_t i = quoted; i + quoted < cell.len; i += cell.ptr[i] == '"' ? 2 : 1) {
        pf_buf_add_char(out, cell.ptr[i]);
    }
}

START_TEST(no_cell_starts_a_formula_and_every_guard_comes_off_again)
{
    static const char alphabet[] = "a'\"=+-@;, \t\r\n";
    pf_prng prng = {3};
    for (unsigned round = 0; round < 20000; round++) {
        char text[8] = "";
        for (size_t i = 0; i < round % sizeof text; i++) {
            text[i] = alphabet[pf_prng_next(&prng) % (sizeof alphabet - 1)];
        }
        pf_buf written = {0};
        pf_buf cell = {0};
        pf_csv_add_cell(&written, pf_str_of(text));
        unquote(pf_buf_str(&written), &cell);
        bool safe = strcspn(pf_buf_text(&cell), "=+-@\t\r") > 0 || cell.len == 0;
        safe &= !strstr(cell.ptr, ";=") && !strstr(cell.ptr, "\n@");
        cell.len = pf_csv_unguard_cell(cell.ptr, cell.len);
        if (!safe || !pf_str_is(pf_buf_str(&cell), text)) {
            ck_abort_msg("[%s] was written as [%s]", text, pf_buf_text(&written));
        }
        pf_buf_deinit(&written);
        pf_buf_deinit(&cell);
    }
}
END_TEST

void add_tests(TCase *tests)
{
    tcase_add_test(tests, no_cell_starts_a_formula_and_every_guard_comes_off_again);
}
