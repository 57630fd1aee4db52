# Fitted curves.


cdef class Curve:
    """An estimator's contribution per sample. With no law, it is psi itself.

    `polynomials` is one of the choices in _engine/curves.py. All suit this spread alone, but for
    the "tails" of additive noise.
    """

    cdef c.sm_curve curve
    cdef c.sm_tails tails
    cdef object law

    def __cinit__(self, law=None, bint additive=False, double shift=0, double spread=0,
                  str polynomials="none"):
        self.law = law
        cdef const c.sm_law *pointer = NULL
        if law is not None:
            pointer = <const c.sm_law *>PyCapsule_GetPointer(law.capsule, "smoothmean.law")
        self.curve = c.sm_curve_new(pointer, additive, shift, spread)
        cdef bint had_memory = True
        if polynomials == "tails":
            with nogil:
                had_memory = c.sm_tails_fit(&self.tails, pointer)
            self.curve.tails = &self.tails
        elif polynomials == "cores":
            c.sm_curve_fit_cores(&self.curve)
        elif polynomials == "table":
            with nogil:
                c.sm_curve_fit_cores(&self.curve)
                had_memory = c.sm_curve_fit_pieces(&self.curve)
                if pointer and not additive:
                    c.sm_curve_fit_rough(&self.curve)
        elif polynomials != "none":
            raise ValueError(f"unknown polynomials {polynomials!r}")
        if not had_memory:
            raise MemoryError("not enough memory for a table of polynomials")

    def __dealloc__(self):
        c.sm_pieces_release(&self.curve.pieces)
        c.sm_pieces_release(&self.tails.third)
