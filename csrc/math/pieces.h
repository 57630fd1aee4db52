/* Polynomials that are fitted to a function and checked against it, singly or as a table. */
#ifndef SM_PIECES_H
#define SM_PIECES_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* A piece's coefficients then fill one cache line. */
enum { SM_TERMS = 8 };
/* Of any one polynomial. More would put a node within the margin that the fit keeps from 0. */
enum { SM_MOST_TERMS = 24 };

/* Neither function is called at 0. */
typedef struct {
    const void *context;
    double (*value)(const void *context, double u);
    double (*tolerance)(const void *context, double u);
} sm_target;

/* The values of u that one polynomial serves: sign·(origin + t), for t from `first` to `last`. */
typedef struct {
    double sign, origin, first, last;
} sm_domain;

/* Writes `count` terms, in powers of t. Returns whether they meet the tolerance. */
bool sm_fit_polynomial(sm_target target, sm_domain where, int count, double *terms);

/* Pieces that divide each octave of v = |u| + bias evenly, so that the leading bits of v select
 * one. The last serves from v = top on. Any that failed its check is NaN. */
typedef struct {
    double *terms; /* SM_TERMS a piece, in v minus the piece's left end; NULL without a table */
    double bias, top;
    int dropped_bits;
    int64_t negative_side; /* where the terms for u < 0 start; 0 if one side serves both signs */
} sm_pieces;

typedef struct {
    double bias, top; /* powers of two */
    bool two_sided;
    /* An octave has 2^bits pieces: the fewest in this range that all pass, or else the most. */
    int least_bits, most_bits;
    double beyond_top;
    bool (*fit)(sm_target, sm_domain, int count, double *terms); /* as sm_fit_polynomial */
} sm_table_plan;

/* The terms are NULL if memory runs out. */
sm_pieces sm_fit_pieces(sm_target target, sm_table_plan plan);

void sm_pieces_release(sm_pieces *pieces);

#endif
