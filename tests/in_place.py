"""Finds a fault of jaxlib 0.10 in compiled programs.

XLA lets a kernel write over an argument that it reads entry by entry, without seeing that a
reshaped view of that argument is another. The kernel may then read what it has just written. The
numbers are wrong, often only slightly, and whether they are depends on the order of its loads.
"""

import re

_INSTRUCTION = re.compile(r"^ +(?:ROOT )?(%\S+) = (\S+) ([\w-]+)\((.*?)\)(.*)", re.MULTILINE)
_NAME = re.compile(r"%[\w.-]+")
# An array from outside its branch or loop is not written over in this way.
_RECEIVED = {"get-tuple-element", "parameter"}
_MOVING = {"broadcast", "concatenate", "dynamic-slice", "gather", "pad", "reduce", "slice"}


def overwriting_kernels(hlo):
    """The names of those at risk, in the text of an optimised module."""
    shapes, viewed, found = {}, {}, []
    for name, shape, operation, arguments, rest in _INSTRUCTION.findall(hlo):
        if operation not in _RECEIVED:
            shapes[name] = shape
        if operation == "bitcast":
            viewed[name] = viewed.get(arguments, arguments)
        elif operation == "fusion" and "kind=kLoop" in rest:  # and not a library's
            arguments = _NAME.findall(arguments)
            arrays = [viewed.get(x, x) for x in arguments]
            twice = [i for i, x in enumerate(arrays) if arrays.count(x) > 1]
            body = re.search(r"calls=(%[\w.-]+)", rest)[1]
            if any(shapes.get(arguments[i]) == shape and _entrywise(hlo, body, i) for i in twice):
                found.append(name)
    return found


def _entrywise(hlo, body, parameter):
    start, reached = hlo.index(f"\n{body} ("), set()
    for name, _, operation, arguments, _ in _INSTRUCTION.findall(
        hlo, start, hlo.index("\n}", start)
    ):
        if (operation, arguments) == ("parameter", str(parameter)):
            reached.add(name)
        elif reached.intersection(_NAME.findall(arguments)):
            if operation in _MOVING:
                return False
            reached.add(name)
    return True
