"""The allocator's settings, which a call from Python borrows."""

import platform
import subprocess
import sys

import pytest

PROGRAM = """
from pathlib import Path
from oscr_torch._support.process_settings import reusing_memory

def megabytes_after_freeing():
    block = b"x" * 200 * 2**20
    del block
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4096 / 2**20

with reusing_memory():
    with reusing_memory():
        pass
    print(megabytes_after_freeing())
print(megabytes_after_freeing())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other allocators are left alone")
def test_freed_memory_is_kept_during_a_call_and_given_back_after_it():
    printed = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True).stdout
    during, after = map(float, printed.split())
    assert during - after > 190
