# Fitted curves.


cdef class Curve:
    """An estimator's contribution per sample. With no law, it is psi itself."""

    cdef c.sm_curve curve
    cdef object law

    def __cinit__(self, law=None, bint additive=False, double shift=0, double spread=0,
                  bint tabulated=False):
        self.law = law
        cdef const c.sm_law *pointer = NULL
        if law is not None:
            pointer = <const c.sm_law *>PyCapsule_GetPointer(law.capsule, "smoothmean.law")
        self.curve = c.sm_curve_new(pointer, additive, shift, spread)
        if not tabulated:
            return
        with nogil:
            c.sm_curve_fit_cores(&self.curve)
            fitted = c.sm_curve_fit_pieces(&self.curve)
        if not fitted:
            raise MemoryError("not enough memory for a table of polynomials")

    def __dealloc__(self):
        c.sm_curve_release(&self.curve)
