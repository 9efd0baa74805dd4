/* Finds a table's header, and with it the delimiter, in the start of an input. Private to intake. */
#ifndef PF_INTAKE_TABLE_HEADER_H
#define PF_INTAKE_TABLE_HEADER_H

#include "intake/record.h"

typedef struct {
    uint64_t line; /* rows start after it. Where the table has no header, its columns are named "1", "2" and so on */
    char delimiter;
    bool is_copy;       /* it is PostgreSQL's COPY statement */
    pf_column *columns; /* the caller's to free */
    size_t count;
    size_t needed;   /* up to the last one that is known to be used */
    size_t locating; /* the one in which the first row has its endpoint, if no name says that; or SIZE_MAX */
    char locating_name[32];
} pf_table_header;

/* Adds the columns to `record`. False if the input is no table. */
bool pf_table_header_find(pf_record *record, pf_str head, char line_end, pf_table_header *header);

#endif
