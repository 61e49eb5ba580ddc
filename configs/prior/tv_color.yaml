name: tv_color
