# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
# cython: freethreading_compatible=True
"""Binds the C library. Every pass releases the GIL, and can be stopped by Ctrl-C."""

from decimal import Decimal
from numbers import Real

import numpy as np

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isfinite, isnan
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

from smoothmean._core cimport csrc as c

cnp.import_array()

FEW_EXTREMES = c.SM_FEW_EXTREMES
# Tests choose their sizes from these, to reach each kernel and to cross each boundary.
KERNEL_SIZES = {
    "block": c.SM_BLOCK, "longest_row": c.SM_LONGEST_ROW, "segment": c.SM_SEGMENT, "tile": c.SM_TILE
}

include "bindings/call.pxi"
include "bindings/request.pxi"
include "bindings/curve.pxi"
include "bindings/foreign.pxi"
include "bindings/slices.pxi"
include "bindings/root.pxi"
include "bindings/labels.pxi"
include "bindings/runs.pxi"
include "bindings/quick.pxi"
include "bindings/outer.pxi"
include "bindings/rolling.pxi"
include "bindings/average.pxi"
include "bindings/slopes.pxi"


def instruction_sets():
    """The kernel sets that this machine can run, narrowest first."""
    names = []
    while c.sm_supported_kernels(len(names)):
        names.append(c.sm_supported_kernels(len(names)).name.decode())
    return names


def instruction_set():
    return c.sm_kernels_in_use.name.decode()


def use_instruction_set(name):
    """Must not be called while a pass runs."""
    c.sm_use_kernels(c.sm_supported_kernels(instruction_sets().index(name)))


def summary_size(size_t per_side):
    return c.sm_sorted_size(per_side)
