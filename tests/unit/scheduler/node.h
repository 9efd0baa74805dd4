/* A node in the simulation: the real scheduler, limits and origin queues, with modelled workers and connections in
 * place of threads and sockets. */
#ifndef PF_TESTS_NODE_H
#define PF_TESTS_NODE_H

#include "scheduler/judge.h"

typedef struct node node;

node *node_start(world *w, judge *j, pf_store *store);

/* Does all that is due. Returns when there is more. */
int64_t node_step(node *n);

/* Passes on what the store has announced. */
void node_hear(node *n);

void node_be_judged(node *n);

/* It hands back its work, and then has stopped. */
void node_drain(node *n);
bool node_stopped(const node *n);

/* Unless it has stopped, this is a crash. */
void node_free(node *n);

#endif
