/* A fractal-flame renderer. usage: flame THREADS BATCHES > image.ppm
 * Threads iterate a function system in batches, and merge each into one locked accumulator. Batches are
 * seeded by their number and sums are integers, so the image is the same under any schedule. */
#include "common.h"
#include <math.h>

enum { SIDE = 400, POINTS = 2000, WARM_UP = 20, TRANSFORMS = 4 };

struct point { double x, y, hue; };
struct sample { int pixel; unsigned char hue; };
struct cell { uint32_t hits; uint64_t color[3]; };

static const struct { double a, b, c, d, e, f, hue; } transforms[TRANSFORMS] = {
    {0.56, -0.41, 0.38, 0.44, 0.52, -0.21, 0.0},
    {-0.62, 0.23, -0.35, -0.31, -0.58, 0.42, 0.35},
    {0.48, 0.53, 0.11, -0.55, 0.39, 0.47, 0.7},
    {0.71, -0.12, -0.44, 0.18, 0.66, -0.52, 1.0},
};
static MUTEX(accumulator_lock);
static MUTEX(batch_lock);
static struct cell accumulator[SIDE * SIDE];
static long batches, next_batch;

static struct point step(struct point p, int which) {
    typeof(transforms[0]) *t = &transforms[which];
    double x = t->a * p.x + t->b * p.y + t->c, y = t->d * p.x + t->e * p.y + t->f;
    double square = x * x + y * y + 1e-9, hue = (p.hue + t->hue) / 2;
    switch (which) {
    case 0: return (struct point){sin(2 * x), sin(2 * y), hue};
    case 1: return (struct point){0.3 * x / square, 0.3 * y / square, hue};
    case 2: return (struct point){x * sin(3 * square) - y * cos(3 * square), x * cos(3 * square) + y * sin(3 * square), hue};
    default: return (struct point){(x - y) * (x + y) / sqrt(square), 2 * x * y / sqrt(square), hue};
    }
}

static int iterate(uint64_t seed, struct sample *samples) {
    struct point p = {0.1, 0.2, 0.5};
    int count = 0;
    for (int i = -WARM_UP; i < POINTS; i++) {
        seed = seed * 6364136223846793005u + 1442695040888963407u;
        p = step(p, (seed >> 40) % TRANSFORMS);
        double column = (p.x + 1.5) / 3 * SIDE, row = (p.y + 1.5) / 3 * SIDE;
        if (i >= 0 && column >= 0 && column < SIDE && row >= 0 && row < SIDE) {
            samples[count++] = (struct sample){(int)row * SIDE + (int)column, p.hue * 255};
        }
    }
    return count;
}

static void *render(void *unused) {
    struct sample samples[POINTS];
    for (;;) {
        LOCK(&batch_lock);
        long batch = next_batch++;
        UNLOCK(&batch_lock);
        if (batch >= batches) return unused;
        int count = iterate(batch * 0x9e3779b97f4a7c15u, samples);
        LOCK(&accumulator_lock);
        for (struct sample *sample = samples; sample < samples + count; sample++) {
            struct cell *cell = &accumulator[sample->pixel];
            cell->hits++;
            cell->color[0] += 255 - sample->hue;
            cell->color[1] += 64 + sample->hue / 2;
            cell->color[2] += sample->hue;
        }
        UNLOCK(&accumulator_lock);
    }
}

int main(int argc, char **argv) {
    uint32_t densest = 1;
    CHECK(argc == 3);
    batches = atol(argv[2]);
    run_many(render, atoi(argv[1]), NULL);
    for (int i = 0; i < SIDE * SIDE; i++) densest = accumulator[i].hits > densest ? accumulator[i].hits : densest;
    printf("P6\n%d %d\n255\n", SIDE, SIDE);
    for (struct cell *cell = accumulator; cell < accumulator + SIDE * SIDE; cell++) {
        double brightness = cell->hits ? pow(log1p(cell->hits) / log1p(densest), 1 / 1.6) / cell->hits : 0;
        for (int channel = 0; channel < 3; channel++) putchar(cell->color[channel] * brightness);
    }
}
