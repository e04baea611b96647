"""The few calls of NVIDIA's driver that compile, launch and copy. Every machine with a GPU has it.

XLA can launch PTX too, but on an H100 each of its launches took 40 times as long, and its copies
to the host 5 times. It also reserves most of the card's memory at its first use.
"""

import contextlib
import ctypes
import functools
import weakref
from collections.abc import Iterator
from ctypes import byref, c_char_p, c_int, c_size_t, c_uint, c_void_p

import numpy as np

from jaxbif.backends.cuda.arena import CudaError

# The constants of cuda.h.
_OUT_OF_MEMORY, _INPUT_IS_PTX, _NON_BLOCKING, _PORTABLE = 2, 1, 1, 1
_CAPABILITY_MAJOR, _CAPABILITY_MINOR = 75, 76
# Handles, addresses on the device and the places of results are all passed as pointers.
_POINTER = c_void_p
PARAMETERS: dict[str, tuple[type, ...]] = {
    "cuInit": (c_uint,),
    "cuGetErrorName": (c_int, _POINTER),
    "cuDriverGetVersion": (_POINTER,),
    "cuDeviceGet": (_POINTER, c_int),
    "cuDeviceGetAttribute": (_POINTER, c_int, c_int),
    "cuDevicePrimaryCtxRetain": (_POINTER, c_int),
    "cuCtxPushCurrent_v2": (_POINTER,),
    "cuCtxPopCurrent_v2": (_POINTER,),
    "cuLinkCreate_v2": (c_uint, _POINTER, _POINTER, _POINTER),
    "cuLinkAddData_v2": (_POINTER, c_int, c_char_p, c_size_t, c_char_p, c_uint, _POINTER, _POINTER),
    "cuLinkComplete": (_POINTER, _POINTER, _POINTER),
    "cuLinkDestroy": (_POINTER,),
    "cuModuleLoadData": (_POINTER, c_char_p),
    "cuModuleGetFunction": (_POINTER, _POINTER, c_char_p),
    "cuModuleUnload": (_POINTER,),
    "cuMemAlloc_v2": (_POINTER, c_size_t),
    "cuMemFree_v2": (_POINTER,),
    "cuMemHostAlloc": (_POINTER, c_size_t, c_uint),
    "cuMemFreeHost": (_POINTER,),
    "cuStreamCreate": (_POINTER, c_uint),
    "cuStreamSynchronize": (_POINTER,),
    "cuStreamDestroy_v2": (_POINTER,),
    "cuMemcpyHtoDAsync_v2": (_POINTER, _POINTER, c_size_t, _POINTER),
    "cuMemcpyDtoHAsync_v2": (_POINTER, _POINTER, c_size_t, _POINTER),
    "cuLaunchKernel": (_POINTER, *[c_uint] * 7, _POINTER, _POINTER, _POINTER),
}


@functools.cache
def library() -> ctypes.CDLL:
    try:
        result = ctypes.CDLL("libcuda.so.1")
        for name, parameters in PARAMETERS.items():
            getattr(result, name).argtypes = parameters
    except (OSError, AttributeError) as error:
        raise CudaError(f"NVIDIA's driver could not be loaded ({error})") from error
    return result


def _call(name: str, *arguments: object) -> None:
    status = getattr(library(), name)(*arguments)
    if status == _OUT_OF_MEMORY:
        raise MemoryError("The GPU is out of memory.")
    if status:
        cause = c_char_p()
        library().cuGetErrorName(status, byref(cause))
        said = f"{name} gave {(cause.value or b'an unknown error').decode()}"
        raise CudaError(f"NVIDIA's driver could not run jaxbif's own GPU kernels ({said})")


def _number(name: str, *arguments: object) -> int:
    result = c_int()
    _call(name, byref(result), *arguments)
    return result.value


class Handle:
    """Something that the driver has made. It is given back once nothing refers to it."""

    def __init__(self, gpu: "Gpu", make: str, release: str, *arguments: object) -> None:
        made = _POINTER()
        gpu.call(make, byref(made), *arguments)
        self.value = made.value or 0
        # At exit the driver may be gone already, and it frees everything itself.
        weakref.finalize(self, gpu.release, release, self.value).atexit = False


class Gpu:
    """One card, in the context that JAX uses too. `target` is all that its code depends on."""

    def __init__(self, ordinal: int) -> None:
        _call("cuInit", 0)
        device, self._context = _number("cuDeviceGet", ordinal), _POINTER()
        _call("cuDevicePrimaryCtxRetain", byref(self._context), device)
        major, minor = (
            _number("cuDeviceGetAttribute", each, device)
            for each in (_CAPABILITY_MAJOR, _CAPABILITY_MINOR)
        )
        self.target = f"sm_{major}{minor}, CUDA {_number('cuDriverGetVersion')}"

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Make this the thread's card, and then restore the one that other libraries had set."""
        _call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            library().cuCtxPopCurrent_v2(byref(_POINTER()))

    def call(self, name: str, *arguments: object) -> None:
        with self._current():
            _call(name, *arguments)

    def release(self, name: str, handle: int) -> None:
        # After a kernel's failure every call fails, and the first to do so has reported it.
        with contextlib.suppress(CudaError):
            self.call(name, handle)

    def assemble(self, ptx: str) -> bytes:
        """Return the card's machine code for PTX. Unlike loading PTX, this runs in parallel."""
        state, code, size, text = _POINTER(), _POINTER(), c_size_t(), ptx.encode() + b"\0"
        self.call("cuLinkCreate_v2", 0, None, None, byref(state))
        try:
            self.call("cuLinkAddData_v2", state, _INPUT_IS_PTX, text, len(text), b"", 0, None, None)
            self.call("cuLinkComplete", state, byref(code), byref(size))
            return ctypes.string_at(code, size.value)
        finally:
            self.release("cuLinkDestroy", state.value or 0)

    def load(self, machine_code: bytes) -> Handle:
        return Handle(self, "cuModuleLoadData", "cuModuleUnload", machine_code)

    def allocate(self, nbytes: int) -> Handle:
        return Handle(self, "cuMemAlloc_v2", "cuMemFree_v2", nbytes)

    def pinned(self, nbytes: int) -> np.ndarray:
        """Return bytes in the host's memory that any GPU can write at the full speed of its bus."""
        memory = Handle(self, "cuMemHostAlloc", "cuMemFreeHost", nbytes, _PORTABLE)
        buffer = (ctypes.c_uint8 * nbytes).from_address(memory.value)
        buffer.owner = memory  # type: ignore[attr-defined]
        return np.ctypeslib.as_array(buffer)


gpu_at = functools.cache(Gpu)


class Stream:
    """A queue of copies and launches, which run in order, and beside those of other streams."""

    def __init__(self, gpu: Gpu) -> None:
        self._call = gpu.call
        self._handle = Handle(gpu, "cuStreamCreate", "cuStreamDestroy_v2", _NON_BLOCKING)

    def send(self, content: np.ndarray, address: int) -> None:
        """The driver has its own copy of an array that is not pinned when this returns."""
        source = content.ctypes.data
        self._call("cuMemcpyHtoDAsync_v2", address, source, content.nbytes, self._handle.value)

    def receive(self, address: int, into: np.ndarray) -> None:
        """Fill an array, once all that is in the queue has finished."""
        place = into.ctypes.data
        self._call("cuMemcpyDtoHAsync_v2", place, address, into.nbytes, self._handle.value)
        self.wait()

    def wait(self) -> None:
        self._call("cuStreamSynchronize", self._handle.value)

    def launch(self, module: Handle, name: str, blocks: int, threads: int, *addresses: int) -> None:
        """Queue a kernel whose parameters are these addresses, with `threads` in each block."""
        function, values = _POINTER(), [_POINTER(each) for each in addresses]
        self._call("cuModuleGetFunction", byref(function), module.value, name.encode())
        parameters = (_POINTER * len(values))(*map(ctypes.addressof, values))
        shape = (blocks, 1, 1, threads, 1, 1)
        self._call("cuLaunchKernel", function, *shape, 0, self._handle.value, parameters, None)
