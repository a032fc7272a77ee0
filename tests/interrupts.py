"""Ctrl-C at chosen places, so that a test can try them all in turn."""

import dis
import itertools
import sys


def interrupted_everywhere(function, files):
    """Call `function` again and again, with a later interrupt each time. Yield after each.

    Python handles a signal at the start of a function, after a call, and at the end of a loop's
    body. Each such place in these files is tried. The exception stays alive during the yield, as in
    a notebook, so that garbage collection cannot tidy up.
    """
    for place in itertools.count():
        tracer, outer = _Tracer(place, files), sys.gettrace()
        try:
            sys.settrace(tracer.on_call)
            function()
        except KeyboardInterrupt:
            sys.settrace(outer)
            yield place
        else:
            assert tracer.remaining >= 0, "The interrupt was lost."
            return
        finally:
            sys.settrace(outer)


class _Tracer:
    def __init__(self, place, files):
        self.remaining, self.files, self.previous = place, files, {}

    def on_call(self, frame, *_):
        if not frame.f_code.co_filename.endswith(self.files):
            return None
        frame.f_trace_opcodes = True
        if id(frame) not in self.previous:  # not a generator that resumes
            self.count_down()
        return self.on_step

    def on_step(self, frame, event, _):
        if event == "opcode":
            name = dis.opname[frame.f_code.co_code[frame.f_lasti]]
            after_call = self.previous.get(id(frame), "").startswith("CALL")
            self.previous[id(frame)] = name
            if (after_call and name == "POP_TOP") or name == "JUMP_BACKWARD":
                self.count_down()
        elif event == "return" and not self.previous.get(id(frame), "").startswith("YIELD"):
            self.previous.pop(id(frame), None)
        return self.on_step

    def count_down(self):
        self.remaining -= 1
        if self.remaining == -1:
            raise KeyboardInterrupt
