"""Two ways to run the CUDA kernels with no device.

`SimulatedWarps` runs their Python in Numba's simulator, with several lanes and teams, and watches every access for races.
`CompiledOnHost` runs what numba-cuda compiled, with one lane to a team, on the parameters that a real launch would pass.
"""

import ctypes
import math
import re
import sys
import threading
from functools import cache
from types import SimpleNamespace

import llvmlite.binding as llvm
import numpy as np
import torch
from numba import cuda
from numba.cuda.compiler import _compile_pyfunc_with_fixup
from numba.cuda.simulator import kernel as simulator

from oscr_torch.likelihood.kernels.cuda import compiler
from oscr_torch.likelihood.kernels.cuda.launcher import WarpLauncher, parameters
from oscr_torch.likelihood.kernels.engine import FusedEngine
from oscr_torch.likelihood.kernels.launching import as_array
from oscr_torch.likelihood.kernels.signatures import map_arrays, signature

_lane = threading.local()
"""`who` is a thread's team and lane, and `waits` counts its calls of `wait`."""
_lock = threading.Lock()
_RIVALS = {"read": ("write", "add"), "add": ("read", "write"), "write": ("read", "write", "add")}
# As on a GPU, these give infinities and NaN where Python's raise.
_MATH = SimpleNamespace(exp=np.exp, log=np.log, expm1=np.expm1, isnan=np.isnan, inf=math.inf, nan=math.nan)


class Watched:
    """An array that refuses what would go wrong on a GPU: a bad index, or two lanes at one entry with no `wait` between."""

    def __init__(self, values, accesses=None, place=()):
        self._values, self._place, self.shape = values, place, values.shape[len(place) :]
        self._accesses = {} if accesses is None else accesses

    def __len__(self):
        return self.shape[0]

    def _at(self, place):
        place = place if isinstance(place, tuple) else (place,)
        assert all(0 <= index < length for index, length in zip(place, self.shape, strict=False)), (place, self.shape)
        return self._place + place

    def _note(self, kind, place):
        with _lock:
            for rival in _RIVALS[kind]:
                for (team, lane), waits in self._accesses.get((place, rival), {}).items():
                    is_ordered = team == _lane.who[0] and (lane == _lane.who[1] or waits != _lane.waits)
                    assert is_ordered, f"A race: {kind} by {_lane.who} and {rival} by {(team, lane)}"
            self._accesses.setdefault((place, kind), {})[_lane.who] = _lane.waits

    def __getitem__(self, place):
        place = self._at(place)
        if len(place) < self._values.ndim:
            return Watched(self._values, self._accesses, place)
        self._note("read", place)
        return self._values[place]

    def __setitem__(self, place, value):
        self._note("write", self._at(place))
        self._values[self._at(place)] = value

    def add(self, place, value):
        self._note("add", self._at(place))
        with _lock:
            self._values[self._at(place)] += value


class _SimulatedCuda:
    """The simulator's module, with the two instructions of a warp that it lacks."""

    def __init__(self, lanes):
        self._posted = [0.0] * lanes

    def __getattr__(self, name):
        return getattr(simulator._get_kernel_context(), name)

    def syncwarp(self, mask):
        self.syncthreads()
        _lane.waits += 1

    def shfl_xor_sync(self, mask, value, distance):
        """It does not count as a wait, since on a GPU it orders no memory."""
        self._posted[self.threadIdx.x] = value
        self.syncthreads()
        value = self._posted[self.threadIdx.x ^ distance]
        self.syncthreads()
        return value


class _FewTeams(WarpLauncher):
    cached_rows = 4  # so that it fills

    def __init__(self, teams):
        super().__init__(processors=1, capability=(9, 0))
        self._teams, self.launched = teams, set()

    def teams(self, kernel, useful, scratch=1):
        return self._teams

    def engine(self):
        return FusedEngine(torch.device("cpu"), 2**27, on_gpu=True, launch=self)


class SimulatedWarps(_FewTeams):
    def __init__(self, teams=3, lanes=4, **replaced):
        """`replaced` can spoil a lane function, to show that the tests would notice."""
        super().__init__(teams)
        self._lanes, self._cuda = lanes, _SimulatedCuda(lanes)
        self._names = {
            "cuda": self._cuda,
            "LANES": lanes,
            "math": _MATH,
            "steps": range,
            "part": lambda table, place: SimpleNamespace(start=(table, place)),
            "add_atomically": lambda start, value: start[0].add(start[1], value),
        } | replaced

    def __call__(self, kernel, teams, *arguments):
        self.launched.add(kernel.__name__)
        function = compiler.for_warps(kernel, lambda helper: helper, self._names)
        watched = map_arrays(lambda *array: Watched(as_array(*array)), kernel, arguments)

        def run():
            _lane.who, _lane.waits = (self._cuda.blockIdx.x, self._cuda.threadIdx.x), 0
            with np.errstate(all="ignore"):
                function(*watched)

        usual = sys.getswitchinterval()
        sys.setswitchinterval(
            1e-5
        )  # the simulator polls its threads, and would hold Python's lock for 5 ms at each wait
        try:
            simulator.FakeCUDAKernel(run, device=False)[teams, self._lanes]()
        finally:
            sys.setswitchinterval(usual)


_ON_HOST = """
@team = global i32 0
@teams = global i32 0
define i32 @host.read.ptx.sreg.tid.x() { ret i32 0 }
define i32 @host.read.ptx.sreg.ctaid.x() { %team = load i32, ptr @team ret i32 %team }
define i32 @host.read.ptx.sreg.nctaid.x() { %teams = load i32, ptr @teams ret i32 %teams }
define void @host.bar.warp.sync(i32 %mask) { ret void }
define double @host.atomic.load.add.f64.p0f64(ptr %place, double %value) {
  %old = atomicrmw fadd ptr %place, double %value monotonic
  ret double %old
}
define i32 @__nv_isnand(double %x) { %is = fcmp uno double %x, %x %wide = zext i1 %is to i32 ret i32 %wide }
"""


def _for_host(text):
    """One module of NVVM's IR, with what only a GPU has turned into calls of `_ON_HOST` and of the C library."""
    text = re.sub(r"^target (triple|datalayout).*$", "", text, flags=re.MULTILINE)
    text = re.sub(r'call i32 asm[ a-z]*"add.s32 [^"]*", "r?=r,r,r"\s*\(i32 (.+?), i32 (.+?)\)', r"add i32 \1, \2", text)
    text = re.sub(r'call i32 @"llvm.nvvm.read.ptx.sreg.\w+.[yz]"\(\)', "add i32 0, 0", text)
    return re.sub(r"__nv_(exp|expm1|log|fmax|fabs)\b", r"\1", text).replace("llvm.nvvm.", "host.")


@cache
def _host_function(kernel):
    function = compiler.for_warps(kernel, cuda.jit(device=True, forceinline=True), {"LANES": 1})
    with compiler.targeting((9, 0)):
        types = signature(kernel, compiler.array_type)
        library, _ = _compile_pyfunc_with_fixup(function, types, device=False, abi="numba", cc=(9, 0))
    module = llvm.parse_assembly(_ON_HOST)
    for text in library.llvm_strs:
        module.link_in(llvm.parse_assembly(_for_host(text)))
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
    program = llvm.create_mcjit_compiler(module, machine)
    program.finalize_object()
    return program, program.get_function_address(library._entry_name)


class CompiledOnHost(_FewTeams):
    def __call__(self, kernel, teams, *arguments):
        self.launched.add(kernel.__name__)
        program, address = _host_function(kernel)
        listed, _tensors = parameters(kernel, arguments)
        kinds = [ctypes.c_void_p if isinstance(value, int) else type(value) for value in listed]
        ctypes.c_int32.from_address(program.get_global_value_address("teams")).value = teams
        for team in range(teams):
            ctypes.c_int32.from_address(program.get_global_value_address("team")).value = team
            ctypes.CFUNCTYPE(None, *kinds)(address)(*listed)
