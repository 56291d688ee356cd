# Sourced by the checks of an installation. It leaves them in an empty folder, with $root naming the checkout.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

# Trains, scores, renders and exports with the venv that is given. Its programs are all that is on PATH.
main_job() {
  local -x PATH=$1/bin
  python -c 'import nht_nerfstudio._native as n, sys; assert n.__file__.startswith(sys.prefix), n.__file__'
  nht demo --steps 20
  test -s outputs/demo/video.mp4
  local config=(outputs/demo/runs/*/*/config.yml)
  ns-eval --load-config "${config[0]}" --output-path scores.json
  python -c 'import json; assert json.load(open("scores.json"))["results"]["psnr"] > 12'
  nht export "${config[0]}" scene.nht
  nht export scene.nht scene.html  # The renderer's sources must have shipped.
}
