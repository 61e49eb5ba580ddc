name: tgv
