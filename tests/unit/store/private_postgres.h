/* A private PostgreSQL on loopback, for one test program. */
#ifndef PF_TESTS_PRIVATE_POSTGRES_H
#define PF_TESTS_PRIVATE_POSTGRES_H

#define POSTGRES_PASSWORD "s3cret-for-tests"

/* An unchecked fixture. */
void postgres_start(void);
void postgres_stop(void);

const char *postgres_url(void);
int postgres_port(void);

/* Runs SQL on a connection of its own, and returns the first value of its result as a number. */
long postgres_sql(const char *sql);

#endif
