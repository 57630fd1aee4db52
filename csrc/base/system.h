/* What the code needs of the operating system: POSIX, or Windows. */
#ifndef SM_SYSTEM_H
#define SM_SYSTEM_H

#include <stddef.h>

typedef struct sm_thread sm_thread;

/* Returns NULL if the system refuses another thread. */
sm_thread *sm_start_thread(void (*run)(void *argument), void *argument);

/* Waits for the thread to end, and frees it. */
void sm_join_thread(sm_thread *thread);

/* From a clock that never goes back. */
double sm_seconds_now(void);

/* Gives up the processor for a fraction of a millisecond, or for as short a time as can be. */
void sm_nap(void);

/* `size` is a multiple of a cache line, and the memory starts at one. NULL if there is none. */
void *sm_allocate_lines(size_t size);
void sm_free_lines(void *memory);

#endif
