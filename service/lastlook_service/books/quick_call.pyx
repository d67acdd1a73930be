"""quick_call.py in C. Python's own `**` would build two dicts, which cost as much as a decision."""

from cpython.object cimport PyObject
from cpython.sequence cimport PySequence_Fast_ITEMS

cdef extern from "Python.h":
    object PyObject_Vectorcall(object function, PyObject** values, size_t count, object names)


def quick_call(function, tuple values not None, tuple names not None):
    if len(names) > len(values):
        raise ValueError("each name needs a value")
    cdef size_t count = len(values) - len(names)
    return PyObject_Vectorcall(function, PySequence_Fast_ITEMS(values), count, names)
