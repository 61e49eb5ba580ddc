"""The list of tasks, and what each needs. The rest of a task is the file of its name in ``restorations/``."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any

from recon.tasks.options import files, values
from recon.tasks.options.keywords import options_of
from recon.tasks.options.option import Option

BOUNDARIES = ("unknown", "reflect", "periodic")


@dataclass(frozen=True)
class Task:
    """``name`` is the choice in a config and, with hyphens, the command."""

    name: str
    #: What the command does. A task with no summary has no command.
    summary: str = ""
    #: The task's own arguments, beside the options: those that must be given, and those that may be.
    needs: tuple[Option, ...] = ()
    takes: tuple[Option, ...] = ()
    #: The name of the Python function, if it is another.
    called: str = ""

    @property
    def function(self) -> str:
        return self.called or self.name

    @property
    def arguments(self) -> dict[str, Option]:
        return {argument.name: argument for argument in (*self.needs, *self.takes)}

    @property
    def options(self) -> dict[str, Option]:
        """The arguments and then the options."""
        own = self.arguments
        return own | {name: declared for name, declared in options_of(self.name).items() if name not in own}

    @property
    def definition(self) -> Any:
        """The module with the function and the class ``Imaging``. It imports torch."""
        return import_module(f"recon.tasks.restorations.{self.name}")


_SPECS = (
    "gaussian:WIDTH, disk:RADIUS, airy:RADIUS, motion:LENGTH,DEGREES, or widefield or confocal, with the optics that "
    "the file does not state, as widefield:na=1.4,wavelength=520,index=1.515"
)
PSF = Option("psf", files.PsfFile(), None, f"an image, .npy, .mat or text file, or a spec: {_SPECS}")
PSF_OR_AUTO = Option("psf", files.PsfFile(files.AUTO), None, f"{PSF.help}; auto estimates it from the image")
PSF_OR_BICUBIC = Option("psf", PSF.value, None, f"{PSF.help}; bicubic for an image that was reduced so")
BLIND = Option("blind", values.Switch(), None, "withhold the PSF of a simulation, so that it is estimated", flag=False)
BOUNDARY = Option("boundary", values.Choice(BOUNDARIES), "unknown", "what lies past the frame")
MASK = Option(
    "mask", files.MaskFile(), None, "a file that is zero at missing pixels, or their value; the rest is denoised"
)
HOLES = Option(
    "holes",
    files.HolesFile(),
    None,
    "a file with the damage painted white, or on a transparent layer; the rest is kept",
)
FACTOR = Option("factor", values.Factors(), 2, "the enlargement, or one for each axis, as 3,1,1")
MISSING = Option("missing", values.Number(below=1), 0.7, "the share of pixels that a simulation removes", flag=False)
GRID = Option("grid", values.Grid(), [2, 2], "the rows and columns of regions, each with its own PSF")
OPERATOR = Option("operator", values.Value(), None, "a recon.operators.LinearMap")
SHAPE = Option("shape", values.Size(), None, "the scene's size for measured data (default: the operator's)")

TASKS = {
    task.name: task
    for task in (
        Task("denoise", "remove noise from files or folders"),
        Task("deblur", "remove a blur, known or not", needs=(PSF_OR_AUTO,), takes=(BOUNDARY, BLIND)),
        Task("inpaint", "fill in missing pixels", takes=(HOLES, MASK, MISSING)),
        Task("super_resolve", "enlarge by a whole factor", takes=(FACTOR, PSF_OR_BICUBIC)),
        Task("frames", needs=(PSF,), takes=(BOUNDARY,), called="deblur_frames"),
        Task("varying", needs=(PSF,), takes=(GRID,), called="deblur_varying"),
        Task("operator", needs=(OPERATOR,), takes=(SHAPE,), called="restore"),
    )
}
