/* The limit on open files, for commands that may hold many connections. */
#ifndef PF_CLI_DESCRIPTORS_H
#define PF_CLI_DESCRIPTORS_H

/* As far as the hard limit allows. The soft limit is low for the sake of select(), which nothing here uses. */
void pf_raise_descriptor_limit(void);

#endif
