/* A module for CPython. Its thread needs the GIL while `run(HOW)` has that, and waits for the thread's `mutex` or
 * for its end (`join`). */
#include <Python.h>

#include "common.h"

MUTEX(state);
static int locked, has_gil;

static void *calls_back(void *unused) {
    LOCK(&state);
    bump(&locked);
    await(&has_gil, 1);
    PyGILState_Release(PyGILState_Ensure());
    UNLOCK(&state);
    return unused;
}

static PyObject *run(PyObject *module, PyObject *how) {
    pthread_t thread = spawn(calls_back, NULL);
    await(&locked, 1);
    bump(&has_gil);
    if (PyUnicode_CompareWithASCIIString(how, "mutex") == 0) {
        LOCK(&state);
        UNLOCK(&state);
    }
    join(thread);
    CHECK(PyGILState_Check());
    return PyUnicode_FromString("done");
}

static PyMethodDef methods[] = {{"run", run, METH_O}, {0}};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "python_extension", NULL, -1, methods};

PyMODINIT_FUNC PyInit_python_extension(void) { return PyModule_Create(&definition); }
