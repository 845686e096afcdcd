/* Dimmunix protects programs that know nothing of it, so no program needs this header.
 * It is for supervisors and test harnesses that start programs under the library. */
#ifndef DIMMUNIX_H
#define DIMMUNIX_H

/* The exit status after a deadlock, with DIMMUNIX_ON_DEADLOCK=exit or under `dimmunix run`. */
#define DIMMUNIX_DEADLOCK_STATUS 86

#endif
