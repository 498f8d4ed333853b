# The bundled land-cover model: the buildings model, trained further on six classes.
preset: tiny
init: buildings
classes: dubai
learning_rate: 1.2e-3
redraw_plain: 0.5
zoom_out: 1
steps: 4200
cooldown_start: 3000
cooldown_steps: 1200
cache_mb: 1500
