"""`changen synth`."""

from typing import TYPE_CHECKING, Annotated

import typer
from rich.filesize import decimal

from changen.cli import options
from changen.cli.console import progress, say
from changen.cli.options import Text, option

if TYPE_CHECKING:
    from changen.shards.shard_set import ShardSet
    from changen.synthesis.plan import Plan


def synth(
    context: typer.Context,
    source: options.Source = None,
    n: Annotated[
        Text,
        typer.Option(
            "--n",
            "--count",  # torchrun refuses --n, as it could be short for several of its own flags
            metavar="COUNT",
            help="How many samples: 40, 15k, 1.2M.",
        ),
    ] = None,
    out: Annotated[Text, option("DIR", "Where the shards go. Default: shards.")] = None,
    method: Annotated[
        Text,
        option("diffusion|copy-paste|pseudo-pair", "Default: diffusion. The others are baselines."),
    ] = None,
    model: Annotated[
        Text, option("NAME|DIR|HUB_ID", "Default: the bundled model that fits the source.")
    ] = None,
    size: Annotated[Text, option("PX", "The side of a sample. Default: 256.")] = None,
    steps: Annotated[Text, option("T", "Denoising steps. Default: the model's.")] = None,
    fast: Annotated[
        bool | None, typer.Option("--fast", help="Few steps, with the solver that suits them.")
    ] = None,
    guidance_ratio: Annotated[
        Text, option("L", "1 keeps unchanged ground, 0 paints it anew. Default: the model's.")
    ] = None,
    guidance_spread: Annotated[
        Text, option("D", "Each sample draws its ratio from L - D to L + D. Default: the model's.")
    ] = None,
    removal_limit: Annotated[
        Text, option("SHARE", "The most of a tile's objects to remove. Default: the model's.")
    ] = None,
    creation_weight: Annotated[
        Text, option("W", "Below 1, 'create' runs less often. Default: the model's.")
    ] = None,
    object_focus: Annotated[
        Text, option("SHARE", "Of tiles, cut where their scene has most objects.")
    ] = None,
    zoom_out: Annotated[
        Text, option("Z", "A tile covers 1 to Z times its side of the scene. 1 keeps the scale.")
    ] = None,
    condition_scale: Annotated[
        Text, option("W", "Above 1, images follow masks more closely. Default: the model's.")
    ] = None,
    events: Annotated[
        Text, option("create,remove,edit", "Default: what suits the source's classes.")
    ] = None,
    transitions: Annotated[Text, option("FILE", "Odds for edit, in YAML or CSV.")] = None,
    frames: Annotated[Text, option("N", "Dates in a sample. Default: 2.")] = None,
    seed: options.Seed = None,
    shard_size: Annotated[Text, option("N", "Samples in a shard. Default: 1000.")] = None,
    image_format: Annotated[Text, option("png|jpg|webp", "Default: png.")] = None,
    root: options.Root = None,
    classes: options.Classes = None,
    rescale: options.Rescale = None,
    segmenter: options.Segmenter = None,
    checkpoint: options.Checkpoint = None,
    points_per_side: options.PointsPerSide = None,
    sam_masks: options.SamMasks = None,
    sam_block: options.SamBlock = None,
    sam_quality: options.SamFilter = None,
    sam_stability: options.SamFilter = None,
    cache_dir: options.CacheDir = None,
    batch_size: Annotated[Text, option("N", "Default: by device and size.")] = None,
    device: options.Device = None,
    precision: Annotated[
        Text, option("fp32|tf32|bf16|fp16", "Default: bf16 where the hardware has it.")
    ] = None,
    attention: options.Attention = None,
    compile: Annotated[
        bool | None, typer.Option("--compile", help="Use torch.compile. It pays on long runs.")
    ] = None,
    workers: Annotated[Text, option("N", "Reading threads. Default: 1, or 4 beside a GPU.")] = None,
    part: options.Part = None,
    missing: Annotated[
        Text,
        option(
            "keep|rebuild",
            "Finished shards that are not in the folder. Default: keep, until the set is done.",
        ),
    ] = None,
    rebuild: Annotated[Text, option("3,17", "Make these shards again, and no others.")] = None,
    skip_space_check: Annotated[
        bool | None,
        typer.Option("--skip-space-check", help="Start even if the disk seems too small."),
    ] = None,
    config: options.Config = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Print the plan, and write nothing.")
    ] = False,
) -> None:
    """Synthesise change pairs or series into WebDataset shards. Run it again to resume."""
    from changen.config import gather
    from changen.signals import on_stop, stop_now
    from changen.synthesis.estimate import require_space
    from changen.synthesis.plan import make_plan
    from changen.synthesis.run import open_method, shards_to_make, synthesise
    from changen.synthesis.settings import SynthSettings

    settings = SynthSettings(**gather(SynthSettings, config, options.flags(context, "dry_run")))
    plan = make_plan(settings)
    shards = plan.open_shards()
    numbers = shards_to_make(plan, shards)
    lacking = sum(len(shards.indices(number)) for number in numbers)
    if dry_run:
        _print_plan(plan, shards, lacking)
        return
    if numbers:
        if not settings.skip_space_check:
            require_space(plan, lacking)
        own = sum(len(shards.indices(number)) for number in settings.share.of(shards.shard_count))
        with on_stop(stop_now):
            maker = open_method(plan)
            with progress("samples", own, own - lacking) as advance:
                synthesise(maker, shards, numbers, advance)
    else:
        shards.begin()  # a lower --n may have completed the set
    if skipped := shards.records.skipped:
        say(f"Files skipped: {len(skipped):,}. manifest.json lists them with the causes.")
    done = (
        f"{settings.n:,}" if shards.count >= settings.n else f"{shards.count:,} of {settings.n:,}"
    )
    print(f"{done} samples in {len(shards.records.entries):,} shards: {settings.out}")


def _print_plan(plan: "Plan", shards: "ShardSet", lacking: int) -> None:
    from changen.synthesis.estimate import estimate

    settings, source, each = plan.settings, plan.source, estimate(plan)
    seconds = each.seconds * lacking
    units = (("days", 86_400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    unit, length = next((pair for pair in units if seconds >= 2 * pair[1]), units[-1])
    segmenting = ", and segmenting what is not cached" if plan.segments else ""
    lines = {
        "source": f"{source.kind} at {source.root}" if source else "drawn layouts",
        "images": f"{len(source.scenes):,} ({len(source.unpaired):,} left out)" if source else "0",
        "model": plan.match.model.name if plan.match else f"none ({settings.method})",
        "events": ", ".join(plan.events) or "none",
        "samples": f"{settings.n:,} of {settings.frames} dates at {settings.size} px "
        f"({lacking:,} still to make)",
        "shards": f"{shards.shard_count:,} in {settings.out}",
        "disk": f"about {decimal(round(each.size_bytes * lacking))}",
        "time": f"about {seconds / length:,.1f} {unit} ({each.device}){segmenting}",
    }
    for name, value in lines.items():
        print(f"{name + ':':9}{value}")
