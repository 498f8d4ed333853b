#!/usr/bin/env bash
# Trains a bundled detector of change of every kind on generated pairs alone, and puts it into the
# package. The class head of `landcover` learns from single images.
#
#   pipelines/rebuild_every_kind.sh landcover|any DATA [flags of changen train-detector]
#
# DATA holds the sets named in the detector's card. Running the command again resumes.
#
#   PAIRS, SEEDS   The pairs for each member, and the members' seeds.
set -euo pipefail

usage="usage: $0 landcover|any DATA [flags of changen train-detector]"
name=${1:?$usage}
data=$(cd "${2:?$usage}" && pwd)
shift 2
project=$(cd "$(dirname "$0")/.." && pwd)
runs=${RUNS:-$project/runs}
members=()

train_members() { # SOURCE FOLDER [flags of changen train-detector]
  local source=$1 own=$2
  shift 2
  for seed in ${SEEDS:-0 1 2}; do
    python -m changen synth --source "$source" --n "${PAIRS:-600}" --size 128 --seed "$seed" \
      --out "$own/pairs-$seed"
    python -m changen train-detector --data "$own/pairs-$seed" --seed "$seed" \
      --out "$own/detector-$seed" "$@"
    members+=("$own/detector-$seed")
  done
}

case $name in
  landcover)
    bundled=(--gsd 0.25 2 --classes "$runs/classes.safetensors")
    python "$project/pipelines/label_land_cover.py" "$data" "$runs/labels"
    python "$project/pipelines/train_classes.py" "$data" "$runs/labels" "$runs/classes.safetensors"
    python "$project/pipelines/pool_imagery.py" landcover "$data" "$runs" "$runs/pool-landcover" \
      --scenes 2000
    train_members "$runs/pool-landcover" "$runs/landcover-detector" "$@"
    ;;
  any) bundled=(--gsd 0.3 1) ;;
  *) echo "$usage" >&2; exit 2 ;;
esac

# Both have these members, which have seen far more kinds of ground than the labelled sets hold.
images=$runs/any-detector/open-images
mkdir -p "$images"
for folder in "$data"/{buildings-open/images,naip-revisits/B,landcover-dubai/images} \
  "$data"/landcover-open/*/images; do
  [ -d "$folder" ] || { echo "$folder does not exist." >&2; exit 2; }
  within=${folder#"$data"/}
  ln -sfn "$folder" "$images/${within//\//_}"
done
train_members "$images" "$runs/any-detector" "$@"
python "$project/pipelines/bundle_detector.py" "${members[@]}" "$name" "${bundled[@]}" \
  --into "${MODELS:-$project/changen/models}/detectors"
