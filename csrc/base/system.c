#ifndef _POSIX_C_SOURCE
#define _POSIX_C_SOURCE 200809L
#endif
#include "base/system.h"

#include <stdlib.h>

enum { CACHE_LINE = 64 };

#ifdef _WIN32

#define WIN32_LEAN_AND_MEAN
#include <malloc.h>
#include <process.h>
#include <windows.h>

struct sm_thread {
    void (*run)(void *);
    void *argument;
    HANDLE handle;
};

static unsigned __stdcall enter(void *thread) {
    ((sm_thread *)thread)->run(((sm_thread *)thread)->argument);
    return 0;
}

static int launch(sm_thread *thread) {
    thread->handle = (HANDLE)_beginthreadex(NULL, 0, enter, thread, 0, NULL);
    return thread->handle != NULL;
}

void sm_join_thread(sm_thread *thread) {
    WaitForSingleObject(thread->handle, INFINITE);
    CloseHandle(thread->handle);
    free(thread);
}

double sm_seconds_now(void) {
    LARGE_INTEGER ticks, per_second;
    QueryPerformanceCounter(&ticks);
    QueryPerformanceFrequency(&per_second);
    return (double)ticks.QuadPart / per_second.QuadPart;
}

/* Any real sleep may last a whole tick of the scheduler, which is 16 ms. */
void sm_nap(void) { SwitchToThread(); }

void *sm_allocate_lines(size_t size) { return _aligned_malloc(size, CACHE_LINE); }
void sm_free_lines(void *memory) { _aligned_free(memory); }

#else

#include <pthread.h>
#include <time.h>

struct sm_thread {
    void (*run)(void *);
    void *argument;
    pthread_t handle;
};

static void *enter(void *thread) {
    ((sm_thread *)thread)->run(((sm_thread *)thread)->argument);
    return NULL;
}

static int launch(sm_thread *thread) {
    return pthread_create(&thread->handle, NULL, enter, thread) == 0;
}

void sm_join_thread(sm_thread *thread) {
    pthread_join(thread->handle, NULL);
    free(thread);
}

double sm_seconds_now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

void sm_nap(void) { nanosleep(&(struct timespec){.tv_nsec = 200000}, NULL); }

void *sm_allocate_lines(size_t size) { return aligned_alloc(CACHE_LINE, size); }
void sm_free_lines(void *memory) { free(memory); }

#endif

sm_thread *sm_start_thread(void (*run)(void *), void *argument) {
    sm_thread *thread = malloc(sizeof *thread);
    if (thread)
        *thread = (sm_thread){.run = run, .argument = argument};
    if (thread && launch(thread))
        return thread;
    free(thread);
    return NULL;
}
