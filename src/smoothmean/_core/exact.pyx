# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
# cython: freethreading_compatible=True
"""The exact loop: F(a, b) = E psi(a + bW), which defines the library's values.

psi(a + bw) is a cubic in w on an interval [low, high], and constant on either side of it.
Where the interval lies decides the route:

- It holds all the mass, or lies wholly to one side: F is a cubic in a and b, or +-PLATEAU.
- It is wide: F is the paper's closed form in the partial moments of W.
- It is narrow: the closed form would cancel, but the density is smooth across the interval,
  so Gauss-Legendre quadrature integrates it to rounding error.

A family is one section at the end of this file, which fills in a `Family`.
"""

cimport cython
from cpython.pycapsule cimport PyCapsule_GetContext, PyCapsule_New, PyCapsule_SetContext
from cpython.ref cimport Py_INCREF, Py_XDECREF, PyObject
from libc.math cimport (
    M_PI,
    exp,
    expm1,
    fabs,
    isfinite,
    isnan,
    log1p,
    pow,
    sqrt,
    tgamma,
)

include "special.pxi"


cdef extern from "math/law.h":
    ctypedef struct sm_law:
        double (*expected_psi)(const sm_law *law, double a, double b) noexcept nogil
        double (*excess_moment)(const sm_law *law, double t, int order) noexcept nogil
        double mean, variance, third_cumulant


cdef extern from *:
    """
    #define KNEE 1.4142135623730951    /* sqrt(2), where psi levels off */
    #define PLATEAU 0.9428090415820634 /* psi(KNEE) = 2 sqrt(2) / 3 */
    #define NEGLIGIBLE 5e-17           /* less than half an ulp of PLATEAU */

    /* The positive half of the 12-point Gauss-Legendre rule on [-1, 1]. */
    #define NODE_PAIRS 6
    static const double NODES[NODE_PAIRS] = {
        0.1252334085114689, 0.3678314989981802, 0.5873179542866175,
        0.7699026741943047, 0.9041172563704749, 0.9815606342467192};
    static const double WEIGHTS[NODE_PAIRS] = {
        0.24914704581340277, 0.2334925365383548, 0.20316742672306592,
        0.16007832854334622, 0.10693932599531843, 0.04717533638651183};
    """
    const double KNEE, PLATEAU, NEGLIGIBLE
    const int NODE_PAIRS
    const double *NODES
    const double *WEIGHTS


# The part of a law on one side of a point w. The family picks the side with the smaller
# moments, whose digits would be lost if they were subtracted from the whole.
cdef struct Tail:
    bint upper
    double moments[4]  # E[W**j; W > w] if upper, else E[W**j; W <= w]


# A law at unit scale. Only `expected_psi` and `limit` know of `scale`.
cdef struct Family:
    sm_law base
    double scale
    double shape  # the family's own parameter, if it has one
    double normalizer  # the density's constant factor
    double moments[4]  # E W**j
    double bulk_low, bulk_high  # what lies outside these is NEGLIGIBLE
    double (*density)(const Family *family, double w) noexcept nogil
    double (*survival)(const Family *family, double w) noexcept nogil
    Tail (*tail)(const Family *family, double w) noexcept nogil
    # How many quadrature panels an interval needs below bulk_high; 0 selects the closed form.
    int (*panel_count)(const Family *family, double low, double high) noexcept nogil


# ---- Any family --------------------------------------------------------------------------------

cdef double expected_psi(const sm_law *law, double a, double b) noexcept nogil:
    cdef const Family *family = <const Family *>law
    # psi is odd, so F(a, b) = -F(-a, -b).
    cdef double sign = -1.0 if b < 0 else 1.0
    cdef double spread = fabs(b) * family.scale
    if isfinite(a) and isfinite(spread):
        return sign * finite_expected_psi(family, sign * a, spread)
    return sign * limit(family, sign * a, fabs(b))


cdef double limit(const Family *family, double a, double b) noexcept nogil:
    """F where a or b * scale is not finite: on the scale of W, psi is then a step."""
    cdef double step = -a / b / family.scale
    if isnan(step):
        return step
    return PLATEAU * (2 * family.survival(family, step) - 1)


cdef inline double finite_expected_psi(const Family *family, double a, double b) noexcept nogil:
    """F for finite a and finite b >= 0."""
    # These tests do not divide, so they also settle every b small enough to overflow a quotient.
    cdef double least = a + b * family.bulk_low
    cdef double greatest = a + b * family.bulk_high
    if least >= KNEE:
        return PLATEAU
    if greatest <= -KNEE:
        return -PLATEAU
    if least >= -KNEE and greatest <= KNEE:
        return expected_cubic(a, b, family.moments)

    cdef double low = (-KNEE - a) / b
    cdef double high = (KNEE - a) / b
    cdef int panels = family.panel_count(family, low, high)
    if panels == 0:
        return closed_form(family, a, b, low, high)
    return quadrature(family, a, b, min(greatest, KNEE), panels)


cdef inline double expected_cubic(double a, double b, const double *moments) noexcept nogil:
    """E[u - u**3 / 6] for u = a + bW, over the event on which the moments were taken."""
    cdef double cube = (
        a * a * (a * moments[0] + 3 * b * moments[1])
        + b * b * (3 * a * moments[2] + b * moments[3])
    )
    return a * moments[0] + b * moments[1] - cube / 6


cdef double closed_form(
    const Family *family, double a, double b, double low, double high
) noexcept nogil:
    cdef Tail left = edge_tail(family, a, low)
    cdef Tail right = edge_tail(family, a, high)
    cdef double below = 1 - left.moments[0] if left.upper else left.moments[0]
    cdef double above = right.moments[0] if right.upper else 1 - right.moments[0]
    cdef double inside[4]
    cdef int order
    for order in range(4):
        if left.upper:
            inside[order] = left.moments[order] - right.moments[order]
        elif right.upper:
            inside[order] = family.moments[order] - left.moments[order] - right.moments[order]
        else:
            inside[order] = right.moments[order] - left.moments[order]
    return expected_cubic(a, b, inside) + PLATEAU * (above - below)


cdef inline Tail edge_tail(const Family *family, double a, double edge) noexcept nogil:
    """The tail at an edge of the interval, without special functions if it is negligible."""
    cdef Tail empty
    # Dropping a tail continues the cubic over it. That is harmless only for moderate a:
    # a large one has coefficients that magnify the moments of even a remote power-law tail.
    if fabs(a) > 3 * KNEE or family.bulk_low < edge < family.bulk_high:
        return family.tail(family, edge)
    empty.upper = edge >= family.bulk_high
    empty.moments[:] = [0, 0, 0, 0]
    return empty


cdef double quadrature(
    const Family *family, double a, double b, double top, int panels
) noexcept nogil:
    """F = E[psi + PLATEAU] - PLATEAU, integrated from the lower knee up to a + bw = top."""
    # The nodes are laid out in u = a + bw, since the interval can be narrower than an ulp of w.
    cdef double half_width = (top + KNEE) / (2 * panels)
    cdef double middle, offset
    cdef double total = 0
    cdef int panel, node
    for panel in range(panels):
        middle = (2 * panel + 1) * half_width - KNEE
        for node in range(NODE_PAIRS):
            offset = half_width * NODES[node]
            total += WEIGHTS[node] * (
                integrand(family, a, b, middle - offset) + integrand(family, a, b, middle + offset)
            )
    return total * half_width / b + PLATEAU * (2 * family.survival(family, (KNEE - a) / b) - 1)


cdef inline double integrand(const Family *family, double a, double b, double u) noexcept nogil:
    return (PLATEAU + u - u * u * u / 6) * family.density(family, (u - a) / b)


cdef double excess_moment(const sm_law *law, double t, int order) noexcept nogil:
    cdef const Family *family = <const Family *>law
    cdef Tail tail = family.tail(family, t)
    cdef double *m = tail.moments
    cdef int j
    if tail.upper != (t >= 0):
        for j in range(4):
            m[j] = family.moments[j] - m[j]
    if order == 2:
        return m[2] - t * (2 * m[1] - t * m[0])
    return fabs(m[3] - t * (3 * m[2] - t * (3 * m[1] - t * m[0])))


cdef void set_moments(Family *family, double first, double second, double third) noexcept:
    family.moments[:] = [1, first, second, third]
    family.base.mean = first
    family.base.variance = second - first * first
    family.base.third_cumulant = third - first * (3 * second - 2 * first * first)


cdef double find_bulk_high(const Family *family) noexcept nogil:
    """The w beyond which E[W; W > w] is NEGLIGIBLE, from above.

    The first moment decides, not the mass, because the error must shrink in proportion to b.
    """
    cdef double inside = 1, outside = 1e6, middle
    cdef Tail tail
    while outside > 1.001 * inside:
        middle = sqrt(inside * outside)
        tail = family.tail(family, middle)
        if tail.upper and tail.moments[1] < NEGLIGIBLE:
            outside = middle
        else:
            inside = middle
    return outside


cdef void release_law(object capsule) noexcept:
    Py_XDECREF(<PyObject *>PyCapsule_GetContext(capsule))


@cython.final
@cython.auto_pickle(False)
cdef class Law:
    """The law of a noise variable W."""

    cdef Family family

    def __init__(self):
        raise TypeError("a Law is made by its family's function, such as normal()")

    def expected_psi(self, const double[:] a, const double[:] b, double[:] out):
        """Set out[i] to E psi(a[i] + b[i] W)."""
        cdef Py_ssize_t i
        if not a.shape[0] == b.shape[0] == out.shape[0]:
            raise ValueError(
                "a, b and out must have equal lengths, "
                f"got {a.shape[0]}, {b.shape[0]} and {out.shape[0]}"
            )
        with nogil:
            for i in range(out.shape[0]):
                out[i] = expected_psi(&self.family.base, a[i], b[i])

    @property
    def capsule(self):
        """A capsule named "smoothmean.law" that points to this law's sm_law and keeps it alive."""
        capsule = PyCapsule_New(&self.family.base, b"smoothmean.law", release_law)
        PyCapsule_SetContext(capsule, <void *>self)
        Py_INCREF(self)
        return capsule


cdef Law new_law():
    cdef Law law = Law.__new__(Law)
    law.family.base.expected_psi = expected_psi
    law.family.base.excess_moment = excess_moment
    law.family.scale = 1
    return law


# ---- Any symmetric family ----------------------------------------------------------------------

cdef inline Tail mirrored_if_negative(Tail tail, double w) noexcept nogil:
    """The outer tail at w, given the moments of the upper tail at |w|."""
    tail.upper = w > 0
    if not tail.upper:
        tail.moments[1] = -tail.moments[1]
        tail.moments[3] = -tail.moments[3]
    return tail


cdef int bell_panel_count(const Family *_family, double low, double high) noexcept nogil:
    # The closed form's rounding error grows as b**3. From b = 2 on, the interval is at most
    # KNEE wide, and one panel resolves a bell of unit width.
    return 0 if high - low > KNEE else 1


cdef void set_symmetric_bulk(Family *family) noexcept nogil:
    family.bulk_high = find_bulk_high(family)
    family.bulk_low = -family.bulk_high


# ---- Normal ------------------------------------------------------------------------------------

cdef double normal_density(const Family *family, double w) noexcept nogil:
    return family.normalizer * exp(-w * w / 2)


cdef double normal_survival(const Family *_family, double w) noexcept nogil:
    return ndtr(-w)


cdef Tail normal_tail(const Family *family, double w) noexcept nogil:
    cdef double distance = fabs(w)
    cdef double density = normal_density(family, distance)
    cdef Tail tail
    # By parts, since w * density(w) is the derivative of -density(w).
    tail.moments[0] = normal_survival(family, distance)
    tail.moments[1] = density
    tail.moments[2] = distance * density + tail.moments[0]
    tail.moments[3] = (distance * distance + 2) * density
    return mirrored_if_negative(tail, w)


def normal():
    """The standard normal law."""
    cdef Law law = new_law()
    cdef Family *family = &law.family
    family.normalizer = 1 / sqrt(2 * M_PI)
    set_moments(family, 0, 1, 0)
    family.density = normal_density
    family.survival = normal_survival
    family.tail = normal_tail
    family.panel_count = bell_panel_count
    set_symmetric_bulk(family)
    return law


# ---- Student's t -------------------------------------------------------------------------------

cdef double student_normalizer(double df) noexcept nogil:
    """Gamma(x + 1/2) / (Gamma(x) sqrt(2 pi x)) at x = df / 2.

    Gamma overflows at large df, and a difference of log-gammas loses three digits there.
    So step x up to where four terms of the ratio's Stirling series are exact.
    """
    cdef double x = df / 2
    cdef double steps = 1
    while x < 32:
        steps *= x / (x + 0.5)
        x += 1
    cdef double r = 1 / (x * x)
    cdef double series = (-1 / 8.0 + r * (1 / 192.0 + r * (-1 / 640.0 + r * 17 / 14336.0))) / x
    return steps * exp(series) * sqrt(x / (M_PI * df))


cdef double student_density(const Family *family, double w) noexcept nogil:
    cdef double df = family.shape
    return family.normalizer * exp(-(df + 1) / 2 * log1p(w * w / df))


cdef double student_survival(const Family *family, double w) noexcept nogil:
    return stdtr(family.shape, -w)


cdef Tail student_tail(const Family *family, double w) noexcept nogil:
    cdef double df = family.shape
    cdef double distance = fabs(w)
    cdef double boundary = (df + w * w) * student_density(family, distance)
    cdef Tail tail
    # By parts, since (df - 1) * w * density(w) is the derivative of -boundary(w).
    tail.moments[0] = student_survival(family, distance)
    tail.moments[1] = boundary / (df - 1)
    tail.moments[2] = (distance * boundary + df * tail.moments[0]) / (df - 2)
    tail.moments[3] = (w * w * boundary + 2 * df * tail.moments[1]) / (df - 3)
    return mirrored_if_negative(tail, w)


def student(double df):
    """Student's t law, for 5 < df <= 1000."""
    cdef Law law = new_law()
    cdef Family *family = &law.family
    family.shape = df
    family.normalizer = student_normalizer(df)
    set_moments(family, 0, df / (df - 2), 0)
    family.density = student_density
    family.survival = student_survival
    family.tail = student_tail
    family.panel_count = bell_panel_count
    set_symmetric_bulk(family)
    return law


# ---- Weibull -----------------------------------------------------------------------------------

cdef double weibull_density(const Family *family, double w) noexcept nogil:
    cdef double hazard = pow(w, family.shape)
    return family.normalizer * hazard / w * exp(-hazard)


cdef double weibull_survival(const Family *family, double w) noexcept nogil:
    return exp(-pow(w, family.shape)) if w > 0 else 1


cdef Tail weibull_tail(const Family *family, double w) noexcept nogil:
    cdef double shape = family.shape
    cdef double hazard = pow(w, shape) if w > 0 else 0
    cdef double survival = exp(-hazard)
    cdef double boundary
    cdef Tail tail
    cdef int order
    # W**shape is exponential, so the moments are incomplete gamma functions of the hazard.
    # The third moment, which cancels worst, has its median a little below this point.
    tail.upper = hazard > 1 + 3 / shape
    tail.moments[0] = survival if tail.upper else -expm1(-hazard)
    for order in range(1, 4):
        if shape == 2 and order >= 2 and hazard > 0.1:
            # By parts from a lower order, which spares the default shape two calls in three.
            # It cancels at a small hazard, where gammainc's series is short anyway.
            boundary = hazard * survival * (w if order == 3 else 1)
            tail.moments[order] = order / shape * tail.moments[order - 2]
            tail.moments[order] += boundary if tail.upper else -boundary
        elif tail.upper:
            tail.moments[order] = family.moments[order] * gammaincc(1 + order / shape, hazard)
        else:
            tail.moments[order] = family.moments[order] * gammainc(1 + order / shape, hazard)
    return tail


cdef int weibull_panel_count(const Family *family, double low, double high) noexcept nogil:
    # The density is singular at 0, which an interval this wide comes too near for quadrature.
    # But then |a| <= 1.5 KNEE, so the closed form cancels little.
    if 5 * low <= high:
        return 0
    high = min(high, family.bulk_high)
    # The density varies on the scale w / shape, and the singularity is w away. The weights of
    # the two are empirical: they keep the rule's error below the closed form's rounding error.
    return 1 + <int>((1.25 * family.shape + 2) * (high - low) / (high + low))


def weibull(double shape, double scale):
    """The Weibull law, for 0.5 <= shape <= 20 and a positive finite scale."""
    cdef Law law = new_law()
    cdef Family *family = &law.family
    family.scale = scale
    family.shape = shape
    family.normalizer = shape
    set_moments(family, tgamma(1 + 1 / shape), tgamma(1 + 2 / shape), tgamma(1 + 3 / shape))
    family.density = weibull_density
    family.survival = weibull_survival
    family.tail = weibull_tail
    family.panel_count = weibull_panel_count
    family.bulk_low = pow(NEGLIGIBLE, 1 / shape)
    family.bulk_high = find_bulk_high(family)
    return law
