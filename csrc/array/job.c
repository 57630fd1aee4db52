#include "array/job.h"

#include <stdatomic.h>
#include <stdlib.h>

#include "base/system.h"

/* A poll takes the GIL, and may wait for it, so polls are rare. */
#define SECONDS_BETWEEN_POLLS 0.05
enum { WORK_BETWEEN_CLOCK_READS = 1 << 16, CACHE_LINE = 64 };
/* The caller spins this long for the last tasks: a sleeping thread is slow to wake. */
#define SECONDS_TO_SPIN 0.001

typedef struct sm_crew {
    sm_job job;
    sm_task *task;
    const void *argument;
    size_t count, scratch_size;
    atomic_size_t next_task, helpers_running;
    atomic_int status;
} sm_crew;

void sm_fail(sm_worker *worker, sm_status status) {
    int expected = SM_OK;
    atomic_compare_exchange_strong(&worker->crew->status, &expected, status);
}

static bool is_running(const sm_worker *worker) {
    return atomic_load_explicit(&worker->crew->status, memory_order_relaxed) == SM_OK;
}

static void poll_if_due(sm_worker *worker) {
    double time = sm_seconds_now();
    if (worker->last_poll == 0)
        worker->last_poll = time;
    if (time - worker->last_poll < SECONDS_BETWEEN_POLLS || !is_running(worker))
        return;
    worker->last_poll = time;
    if (worker->crew->job.interrupted(worker->crew->job.context))
        sm_fail(worker, SM_INTERRUPTED);
}

bool sm_carry_on(sm_worker *worker, size_t work) {
    worker->work_since_poll += work;
    if (worker->is_caller && worker->work_since_poll >= WORK_BETWEEN_CLOCK_READS) {
        worker->work_since_poll = 0;
        poll_if_due(worker);
    }
    return is_running(worker);
}

static void take_tasks(sm_worker *worker) {
    sm_crew *crew = worker->crew;
    char *memory = malloc(crew->scratch_size + CACHE_LINE);
    if (!memory) {
        sm_fail(worker, SM_NO_MEMORY);
        return;
    }
    worker->scratch = memory + (CACHE_LINE - (size_t)memory % CACHE_LINE);
    while (sm_carry_on(worker, 1)) {
        size_t index = atomic_fetch_add(&crew->next_task, 1);
        if (index >= crew->count)
            break;
        crew->task(crew->argument, worker, index);
    }
    free(memory);
}

static void help(void *crew) {
    sm_worker worker = {.crew = crew};
    take_tasks(&worker);
    atomic_fetch_sub(&worker.crew->helpers_running, 1);
}

static void await_helpers(sm_worker *caller) {
    for (double start = sm_seconds_now(); atomic_load(&caller->crew->helpers_running) > 0;) {
        if (sm_seconds_now() - start > SECONDS_TO_SPIN) {
            sm_nap();
            poll_if_due(caller);
        }
    }
}

sm_status sm_run_tasks(sm_job job, sm_task *task, const void *argument, size_t count,
                       size_t scratch_size) {
    if (count == 0)
        return SM_OK;
    sm_crew crew = {job, task, argument, count, scratch_size, 0, 0, SM_OK};
    size_t workers = job.workers < count ? job.workers : count, started = 0;
    sm_thread **helpers = workers > 1 ? malloc((workers - 1) * sizeof *helpers) : NULL;
    /* If the system refuses a thread, the others do its share. */
    for (; helpers && started < workers - 1; started++) {
        atomic_fetch_add(&crew.helpers_running, 1);
        if (!(helpers[started] = sm_start_thread(help, &crew))) {
            atomic_fetch_sub(&crew.helpers_running, 1);
            break;
        }
    }
    sm_worker caller = {.crew = &crew, .is_caller = true};
    take_tasks(&caller);
    if (started > 0)
        await_helpers(&caller);
    while (started > 0)
        sm_join_thread(helpers[--started]);
    free(helpers);
    return crew.status;
}
