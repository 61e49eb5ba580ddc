"""A CUDA device for machines without one: fake tensors, streams, events and a caching allocator.

A fake tensor says that it is on cuda:0 and keeps its numbers on the CPU, so a whole solve runs and takes the paths
that it would on a GPU. Values are computed at once, and order is checked apart from them, with vector clocks: two
uses of one allocation, of which one writes, are a race unless waits order them. That finds a race whether or not
the run's timing would have shown it. Streams finish their work in seeded random order, which ``Event.query`` reveals.
"""

import inspect
import math
import random
from collections import Counter
from contextlib import ExitStack, contextmanager
from functools import cache, wraps
from unittest import mock

import numpy as np
import torch
from torch.utils._mode_utils import no_dispatch
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from recon.network import weights

aten = torch.ops.aten
DEVICE = torch.device("cuda", 0)
_READS_VALUES = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_ALLOCATING = {aten.empty, aten.empty_like, aten.new_empty, aten.empty_strided, aten._unsafe_view}
_FILLING = {aten.zero_, aten.fill_, aten.zeros_like, aten.new_zeros, aten.new_ones, aten.new_full}


class Stream:
    def __init__(self, gpu, name):
        self.gpu, self.name = gpu, name
        #: For each stream, how many of its kernels come before this one's next.
        self.clock = Counter()

    def record_event(self):
        return Event(self.gpu, self.clock.copy())

    def wait_event(self, event):
        self.clock |= event.clock

    def wait_stream(self, other):
        self.clock |= other.clock

    def synchronize(self):
        self.record_event().synchronize()


class Event:
    def __init__(self, gpu, clock):
        self.gpu, self.clock = gpu, clock

    def query(self):
        self.gpu.progress()
        if finished := self.clock <= self.gpu.finished:
            self.gpu.known |= self.clock
        return finished

    def synchronize(self):
        self.gpu.waits.append("synchronize")
        self.gpu.known |= self.clock
        self.gpu.finished |= self.clock


class Memory:
    """One allocation, shared by a tensor's views. Once freed, it belongs to the stream that it was made on."""

    def __init__(self, pool):
        self.pool, self.recorded = pool, set()
        self.writes, self.uses = {}, {}  # stream: its last kernel that did so

    def __del__(self):
        self.pool.append({name: kernel for name, kernel in self.uses.items() if name not in self.recorded})


class FakeTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values, memory):
        self = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        self.numbers, self.memory = values, memory
        return self

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("a fake CUDA tensor was used after its simulation ended")

    def record_stream(self, stream):
        self.memory.recorded.add(stream.name)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"FakeTensor({tuple(self.shape)})"


class Simulation(TorchDispatchMode):
    def __init__(self, seed):
        super().__init__()
        self.random = random.Random(seed)
        self.streams = [Stream(self, name) for name in range(33)]  # the default stream, and torch's pool
        self.current, self._drawn = self.streams[0], 0
        self.freed = [[] for _ in self.streams]
        #: The kernels that have finished, and those of them that the host has seen finish.
        self.finished, self.known = Counter(), Counter()
        #: What raced, what made the host wait, and what was computed on the CPU.
        self.races, self.waits, self.strays = [], [], []
        #: For each launch: its name, its stream, and the bytes of the tensors that it read and wrote.
        self.launches = []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # nothing here is compiled, and the guard takes seconds to import

    def progress(self):
        """Let a random stream finish all that it has been given, and with it whatever that waits for."""
        self.finished |= self.random.choice(self.streams[: self._drawn + 1]).clock

    def new_stream(self, device=None):
        self._drawn += 1
        return self.streams[1 + (self._drawn - 1) % 32]

    @contextmanager
    def on(self, stream):
        before, self.current = self.current, stream
        try:
            yield
        finally:
            self.current = before

    def synchronize(self, device=None):
        for stream in self.streams:
            stream.synchronize()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = _tensors([args, list(kwargs.values())])
        fakes = [tensor for tensor in tensors if isinstance(tensor, FakeTensor)]
        target = kwargs.get("device")
        to_device = bool(fakes) if target is None else target.type == "cuda"
        if not fakes and not to_device:
            result = func(*args, **kwargs)
            if not func.is_view and any(tensor.ndim for tensor in _tensors(result)):
                self.strays.append(str(func))
            return result

        waits = self._makes_host_wait(func, args, kwargs, tensors, to_device)
        if target is not None:
            kwargs["device"] = torch.device("cpu")
        func = aten._conj_physical.default if func is aten._conj.default else func  # no lazy conjugates at this level
        numbers = _map(_numbers, args)
        if func is aten.convolution.default and args[0].dtype == torch.float32:  # as cuDNN does by default
            numbers = *map(in_tf32, numbers[:2]), *numbers[2:]
        result = func(*numbers, **{name: _map(_numbers, value) for name, value in kwargs.items()})
        if _tagged(func, torch.Tag.inplace_view):
            with no_dispatch():
                args[0].as_strided_(result.shape, result.stride(), result.storage_offset())
            return args[0]

        written = _tensors([args[i] if i < len(args) else kwargs.get(name) for i, name in _outputs(func)])
        if not func.is_view:
            self.current.clock[self.current.name] += 1
            for tensor in fakes:
                self._use(tensor.memory, any(tensor is other for other in written), func)
        result = _map(lambda values: self._wrap(values, fakes, written, to_device, func), result)
        if not func.is_view and func.overloadpacket not in _ALLOCATING:
            outputs = written or _tensors(result)
            inputs = [] if func.overloadpacket in _FILLING else _tensors(args[func is aten.copy_.default :])
            self._count(str(func), inputs, outputs)
        if waits:
            self.current.synchronize()
            self.waits[-1] = str(func)
        return result

    def interpret(self, kernel, programs, arguments):
        """Run a Triton kernel on the current stream."""
        tensors = {name: t for name, t in zip(kernel.parameters, arguments, strict=True) if torch.is_tensor(t)}
        assert set(tensors) == kernel.read | kernel.written
        assert all(isinstance(tensor, FakeTensor) and tensor.is_contiguous() for tensor in tensors.values())
        reals = {tensor.dtype for name, tensor in tensors.items() if name not in kernel.indices}
        assert len(reals) == 1 and all(tensors[name].dtype == torch.int64 for name in kernel.indices)
        self.current.clock[self.current.name] += 1
        for name, tensor in tensors.items():
            self._use(tensor.memory, name in kernel.written, kernel.name)
        self._count(kernel.name, *([tensors[name] for name in names] for names in (kernel.read, kernel.written)))
        with _disable_current_modes(), np.errstate(all="ignore"):
            kernel.function[(programs,)](*_map(_numbers, arguments), BLOCK=kernel.block)

    def _count(self, name, inputs, outputs):
        self.launches.append((name, self.current.name, sum(map(_bytes, (*inputs, *outputs)))))

    def _makes_host_wait(self, func, args, kwargs, tensors, to_device):
        on_host = [tensor for tensor in tensors if not isinstance(tensor, FakeTensor)]
        if func is aten._to_copy.default:
            return bool(on_host) == to_device and not (to_device and kwargs.get("non_blocking"))
        if func is aten.copy_.default:
            return bool(on_host) and not (isinstance(args[0], FakeTensor) and args[2:] == (True,))
        if func.overloadpacket in _INDEXING and isinstance(args[0], FakeTensor):
            return any(not isinstance(index, FakeTensor) or index.dtype == torch.bool for index in _tensors(args[1]))
        if any(tensor.ndim for tensor in on_host):
            raise RuntimeError(f"{func} expected all tensors to be on the same device, but found cuda:0 and cpu")
        return _tagged(func, *_READS_VALUES) or func is aten._linalg_check_errors.default

    def _wrap(self, values, fakes, written, to_device, func):
        for tensor in written:
            if values is _numbers(tensor):
                return tensor
        if not to_device:
            return values
        for tensor in fakes:
            if torch._C._is_alias_of(values, tensor.numbers):
                return FakeTensor(values, tensor.memory)
        # The worst case: any allocation may take any memory that has been freed to its stream.
        pool = self.freed[self.current.name]
        while pool:
            self._after(pool.pop(), func, "reuses memory that is still in use")
        memory = Memory(pool)
        self._use(memory, True, func)
        return FakeTensor(values, memory)

    def _use(self, memory, writes, func):
        if writes:
            self._after(memory.uses, func, "overwrites a tensor that is still in use")
        else:
            self._after(memory.writes, func, "reads a tensor that is still being written")
        name = self.current.name
        memory.uses[name] = self.current.clock[name]
        if writes:
            memory.writes[name] = memory.uses[name]

    def _after(self, kernels, func, complaint):
        for name, kernel in kernels.items():
            if kernel > self.current.clock[name] and kernel > self.known[name]:
                self.races.append(f"stream {self.current.name}: {func} {complaint} on stream {name}")


def _loaded_while_simulated():
    """The weights on a simulated device must not outlive it."""
    lasting, passing = weights._loaded, cache(inspect.unwrap(weights._loaded))
    return wraps(lasting)(lambda *key: (lasting if key[1].type == "cpu" else passing)(*key))


@contextmanager
def simulate(seed=0, memory=16 << 30, kernels=False):
    """Inside the block, ``device="cuda"`` and the streams of ``torch.cuda`` are simulated.

    With ``kernels``, Triton's run too, in its interpreter. That is slow, so by default the device takes plain torch.
    """
    gpu = Simulation(seed)
    if torch.cuda.is_available():
        torch.cuda.init()
    # Torch's own fake tensors make the same two calls, which keep its bindings from asking for a driver.
    torch._C._ensureCUDADeviceGuardSet()
    lifting = torch._C._only_lift_cpu_tensors()
    torch._C._set_only_lift_cpu_tensors(True)
    replaced = {
        "_lazy_init": lambda: None,
        "Stream": gpu.new_stream,
        "stream": gpu.on,
        "current_stream": lambda device=None: gpu.current,
        "synchronize": gpu.synchronize,
        "device_count": lambda: 1,
        "mem_get_info": lambda device=None: (memory, memory),
        "memory_reserved": lambda device=None: 0,
        "memory_allocated": lambda device=None: 0,
    }
    with ExitStack() as stack:
        stack.callback(torch._C._set_only_lift_cpu_tensors, lifting)
        stack.enter_context(mock.patch.multiple(torch.cuda, **replaced))
        stack.enter_context(mock.patch.object(weights, "_loaded", _loaded_while_simulated()))
        if kernels:
            from recon.kernels.gpu import launch, trust

            stack.enter_context(mock.patch.object(trust, "addressable", lambda tensor: isinstance(tensor, FakeTensor)))
            stack.enter_context(mock.patch.object(launch.Kernel, "launch", lambda *call: gpu.interpret(*call)))
        yield stack.enter_context(gpu)


def in_tf32(tensor):
    """With 10 bits after the point."""
    return (tensor.contiguous().view(torch.int32) & -8192).view(torch.float32)


@cache
def _tagged(func, *tags):
    return any(tag in func.tags for tag in tags)


@cache
def _outputs(func):
    """The positions and names of the arguments that an operation writes to."""
    return [(i, a.name) for i, a in enumerate(func._schema.arguments) if a.alias_info and a.alias_info.is_write]


def _bytes(tensor):
    return tensor.element_size() * math.prod(n for n, step in zip(tensor.shape, tensor.stride(), strict=True) if step)


def _numbers(tensor):
    return tensor.numbers if isinstance(tensor, FakeTensor) else tensor


def _map(function, value):
    if isinstance(value, (tuple, list)):
        return type(value)([_map(function, part) for part in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _tensors(value):
    if isinstance(value, (tuple, list)):
        return [tensor for part in value for tensor in _tensors(part)]
    return [value] if isinstance(value, torch.Tensor) else []
