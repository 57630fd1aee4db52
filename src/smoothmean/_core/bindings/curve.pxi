# Fitted curves.


cdef class Curve:
    """An estimator's contribution per sample. With no law, it is psi itself.

    A table suits this spread alone, unless it is for `any_size` of additive noise.
    """

    cdef c.sm_curve curve
    cdef c.sm_tails tails
    cdef object law

    def __cinit__(self, law=None, bint additive=False, double shift=0, double spread=0,
                  bint tabulated=False, bint any_size=False):
        self.law = law
        cdef const c.sm_law *pointer = NULL
        if law is not None:
            pointer = <const c.sm_law *>PyCapsule_GetPointer(law.capsule, "smoothmean.law")
        self.curve = c.sm_curve_new(pointer, additive, shift, spread)
        if not tabulated:
            return
        with nogil:
            if any_size:
                fitted = c.sm_tails_fit(&self.tails, pointer)
                self.curve.tails = &self.tails
            else:
                c.sm_curve_fit_cores(&self.curve)
                fitted = c.sm_curve_fit_pieces(&self.curve)
                if pointer and not additive:
                    c.sm_curve_fit_rough(&self.curve)
        if not fitted:
            raise MemoryError("not enough memory for a table of polynomials")

    def __dealloc__(self):
        c.sm_pieces_release(&self.curve.pieces)
        c.sm_pieces_release(&self.tails.third)
