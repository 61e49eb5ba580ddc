name: tv_aniso
