# ChangeStar 1x96 as the paper pre-trains it on Changen2-S1-15k, which is what `--recipe paper`
# gives. The paper takes 80k steps on S9-27k, and 800k on S0-1.2M.
recipe: paper
backbone: resnet18
width: 96
steps: 40000
