/* Runs the inversion of a library that it is linked with. */
#include "common.h"

routine invert;

int main(void) {
    run_many(invert, 2, NULL);
    return done();
}
