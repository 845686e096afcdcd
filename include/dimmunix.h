/* Dimmunix protects programs that know nothing of it, so no program needs this header.
 *
 * An event loop can call these functions, so that `dimmunix races` finds callbacks that could run in either
 * order. They need no library, and do nothing unless the program was built with `dimmunix cc` and is being
 * recorded. Loops, messages and callbacks are named by any pointer, which is never read. */
#ifndef DIMMUNIX_H
#define DIMMUNIX_H

#include <stdint.h>

/* The exit status after a deadlock, with DIMMUNIX_ON_DEADLOCK=exit or under `dimmunix run`. */
#define DIMMUNIX_DEADLOCK_STATUS 86

/* The kinds of message. A loop runs one message at a time, except those of DIMMUNIX_IPC. */
#define DIMMUNIX_DELAYED 0u /* After `value` units of time, and behind those that are due by then. */
#define DIMMUNIX_AT_TIME 1u /* At some time, in no order that can be relied on. */
#define DIMMUNIX_FRONT 2u   /* Before all that are waiting. */
#define DIMMUNIX_IDLE 3u    /* When no other is due. */
#define DIMMUNIX_INPUT 4u   /* From outside, in the order of the other input. */
#define DIMMUNIX_DISPLAY 5u /* From outside, in the order of the other display messages. */
#define DIMMUNIX_IPC 6u     /* From the process `value`. Any thread of a pool may run it. */

/* Flags to add to a kind. */
#define DIMMUNIX_BARRIER 16u /* It may overtake messages without this flag. */
#define DIMMUNIX_SYNC 32u    /* The sender of an IPC message waits for it. */

#ifdef __cplusplus
extern "C"
#endif
    void dimmunix_event_1(unsigned operation, const void *subject, const void *loop, unsigned kind, uint64_t value)
        __attribute__((weak));

#define DIMMUNIX_FUNCTION_ static __inline__ __attribute__((always_inline, unused)) void
#define DIMMUNIX_TELL_(operation, subject, loop, kind, value) \
    if (dimmunix_event_1) dimmunix_event_1(operation, subject, loop, kind, value)

/* Call this before the loop can see the message. Its name can be used again once it has begun or is removed. */
DIMMUNIX_FUNCTION_ dimmunix_enqueue(const void *loop, const void *message, unsigned kind, uint64_t value) {
    DIMMUNIX_TELL_(1, message, loop, kind, value);
}

/* The sender has waited until the message ended. */
DIMMUNIX_FUNCTION_ dimmunix_enqueue_end(const void *message) { DIMMUNIX_TELL_(2, message, 0, 0, 0); }

/* These go around the message's callback, in the function that calls it. */
DIMMUNIX_FUNCTION_ dimmunix_begin(const void *message) { DIMMUNIX_TELL_(3, message, 0, 0, 0); }
DIMMUNIX_FUNCTION_ dimmunix_end(const void *message) { DIMMUNIX_TELL_(4, message, 0, 0, 0); }

/* The message has run, or now never will. */
DIMMUNIX_FUNCTION_ dimmunix_remove(const void *message) { DIMMUNIX_TELL_(5, message, 0, 0, 0); }

/* A callback is invoked only between these two. Its synchronous invocations come in a fixed order. */
DIMMUNIX_FUNCTION_ dimmunix_register(const void *callback) { DIMMUNIX_TELL_(6, callback, 0, 0, 0); }
DIMMUNIX_FUNCTION_ dimmunix_unregister(const void *callback) { DIMMUNIX_TELL_(8, callback, 0, 0, 0); }
DIMMUNIX_FUNCTION_ dimmunix_invoke(const void *callback, int is_synchronous) {
    DIMMUNIX_TELL_(7, callback, 0, 0, is_synchronous != 0);
}

/* A logical location, such as a file or a key in a database. The first 256 bytes of its name count. */
DIMMUNIX_FUNCTION_ dimmunix_read(const char *name) { DIMMUNIX_TELL_(9, name, 0, 0, 0); }
DIMMUNIX_FUNCTION_ dimmunix_write(const char *name) { DIMMUNIX_TELL_(9, name, 0, 0, 1); }

/* What an event does between these two has the same result in any order, as counting has. They nest. */
DIMMUNIX_FUNCTION_ dimmunix_commutative_begin(void) { DIMMUNIX_TELL_(10, 0, 0, 0, 1); }
DIMMUNIX_FUNCTION_ dimmunix_commutative_end(void) { DIMMUNIX_TELL_(10, 0, 0, 0, 0); }

#endif
