#!/usr/bin/env bash
# Makes one of the paper's three data sets: segment, train, synthesise, verify.
#
#   pipelines/changen2.sh s1-15k|s9-27k|s0-1.2m OUT [STAGE...]
#
# The source lies under $CHANGEN_DATA, and s0-1.2m needs SAM=sam_vit_h_4b8939.pth. Running the
# command again resumes. LAUNCH starts the processes; SEGMENT_FLAGS, TRAIN_FLAGS, SYNTH_FLAGS and
# VERIFY_FLAGS add to a stage's command. All five are split at spaces.
set -euo pipefail

usage="usage: $0 s1-15k|s9-27k|s0-1.2m OUT [segment|train|synth|verify...]"
refuse() { echo "$1" >&2; exit 2; }
[ $# -ge 2 ] || refuse "$usage"
name=$(tr '[:upper:]' '[:lower:]' <<<"$1")
out=$2
shift 2
[ $# -gt 0 ] || set -- segment train synth verify
project=$(cd "$(dirname "$0")/.." && pwd)

case $name in
  s1-15k) source=(--source xview2) count=15k ;;
  s9-27k) source=(--source openearthmap) count=27k ;;
  s0-1.2m)
    [ -f "${SAM:-}" ] || refuse "Set SAM to a checkpoint, such as sam_vit_h_4b8939.pth."
    source=(--source fmow --segmenter sam --checkpoint "$SAM") count=1.2M
    ;;
  *) refuse "$usage" ;;
esac
for stage; do
  [[ $stage =~ ^(segment|train|synth|verify)$ ]] || refuse "$usage"
done

read -ra launch <<<"${LAUNCH:-accelerate launch}"
set -f
for stage; do
  case $stage in
    segment)
      [ "$name" != s0-1.2m ] || "${launch[@]}" -m changen segment "${source[@]}" ${SEGMENT_FLAGS:-}
      ;;
    train)
      "${launch[@]}" -m changen train --config "$project/configs/paper.yaml" "${source[@]}" \
        --out "$out/model" ${TRAIN_FLAGS:-}
      ;;
    synth)
      "${launch[@]}" -m changen synth "${source[@]}" --model "$out/model" --count "$count" \
        --size 512 --out "$out/shards" ${SYNTH_FLAGS:-}
      ;;
    verify) python -m changen verify "$out/shards" ${VERIFY_FLAGS:-} ;;
  esac
done
