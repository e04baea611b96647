"""A stand-in for NVIDIA's driver, which runs the kernels as they were built for the host.

It is called through ctypes with the declared parameters, as the real one is.
"""

import ctypes
import itertools
import threading

import numpy as np

from jaxbif.backends.cuda import driver
from jaxbif.backends.cuda.emulator import EmulatedArena
from jaxbif.backends.llvm import driver as host_driver
from jaxbif.backends.llvm import target

INVALID_VALUE, OUT_OF_MEMORY, INVALID_CONTEXT, INVALID_PTX = 1, 2, 201, 218
NAMES = {INVALID_PTX: ctypes.create_string_buffer(b"CUDA_ERROR_INVALID_PTX")}
NEED_NO_CONTEXT = ("cuInit", "cuGet", "cuDevice", "cuDriver", "cuCtx")
# The copying threads keep their pinned memory for longer than any test, so no driver is dropped.
KEPT = []


def put(place, value, kind=ctypes.c_void_p):
    kind.from_address(place).value = value


class SimulatedDriver:
    """`memory` has each allocation by address. `after` may change the arena, or give a status."""

    def __init__(self):
        self.memory, self.largest, self.refused = {}, 2**40, set()
        self.after, self._pinned = lambda name, arena: None, []
        KEPT.append(self)
        self._made, self._numbers, self._thread = {}, itertools.count(1), threading.local()
        for name, parameters in driver.PARAMETERS.items():
            # Machine code has zeros in it, so it cannot be taken as a string.
            kinds = [ctypes.c_void_p if x is ctypes.c_char_p else x for x in parameters]
            function = ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(self._checked(name))
            function.argtypes = parameters
            setattr(self, name, function)

    def _checked(self, name):
        method = getattr(self, name.removesuffix("_v2")[2:], lambda *_: None)

        def call(*arguments):
            if not name.startswith(NEED_NO_CONTEXT) and not getattr(self._thread, "depth", 0):
                return INVALID_CONTEXT
            return method(*arguments) or 0

        return call

    def _make(self, place, thing):
        self._made[number := next(self._numbers)] = thing
        put(place, number)

    def _holds(self, address, size):
        return any(at <= address <= at + x.size - size for at, x in list(self.memory.items()))

    def GetErrorName(self, status, place):
        put(place, ctypes.addressof(NAMES[status]) if status in NAMES else None)

    def CtxPushCurrent(self, _):
        self._thread.depth = getattr(self._thread, "depth", 0) + 1

    def CtxPopCurrent(self, _):
        self._thread.depth -= 1

    def LinkCreate(self, *arguments):
        self._make(arguments[-1], None)

    def LinkAddData(self, state, kind, text, size, *_):
        self._made[state] = ctypes.create_string_buffer(ctypes.string_at(text, size))

    def LinkComplete(self, state, place, size):
        put(place, ctypes.addressof(self._made[state]))
        put(size, len(self._made[state]), ctypes.c_size_t)

    def ModuleLoadData(self, place, code):
        self._make(place, EmulatedArena.load(bytes.fromhex(ctypes.string_at(code).decode())))

    def ModuleGetFunction(self, place, module, name):
        self._make(place, (self._made[module], ctypes.string_at(name).decode()))

    def MemAlloc(self, place, size):
        if size > self.largest:
            self.refused.add(size)
            return OUT_OF_MEMORY
        garbage = np.full(size, 0x7B, np.uint8)
        self.memory[garbage.ctypes.data] = garbage
        return put(place, garbage.ctypes.data)

    def MemFree(self, address):
        self.memory.pop(address, None)

    def MemHostAlloc(self, place, size, _):
        self._pinned.append(ctypes.create_string_buffer(size))
        put(place, ctypes.addressof(self._pinned[-1]))

    def MemcpyHtoDAsync(self, address, source, size, _):
        return self._copy(address, source, size) if self._holds(address, size) else INVALID_VALUE

    def MemcpyDtoHAsync(self, place, address, size, _):
        return self._copy(place, address, size) if self._holds(address, size) else INVALID_VALUE

    def _copy(self, *arguments):
        ctypes.memmove(*arguments)

    def LaunchKernel(self, function, blocks, _y, _z, threads, *rest):
        code, name = self._made[function]
        places = (ctypes.c_void_p * 2).from_address(rest[-2])
        arguments, arena = (ctypes.c_void_p.from_address(each).value for each in places)
        stop, times = np.zeros(1, np.uint8), np.zeros(blocks * threads, np.int64)
        mode = host_driver.floating_point_mode(target.host(), True)
        code.launch(arguments, arena, len(times), stop.ctypes.data, times.ctypes.data, mode)
        return self.after(name, self.memory[arena])
