# Goodput against Eb/N0 for each modulation and antenna count: docs/goodput.png, into the current folder.
sweep() {
    idmalab sweep -o "goodput/$1-$2" --modulation "$1" --antennas "$2" --ebn0="$3" \
        --users 2 --info-bits 2560 --spread 1 --frames 60 -r joint
}
sweep bpsk 1 0:3:18;   sweep bpsk 2 -3:3:12;  sweep bpsk 4 -6:3:9
sweep qpsk 1 0:3:18;   sweep qpsk 2 -3:3:12;  sweep qpsk 4 -6:3:9
sweep 16qam 1 3:3:18;  sweep 16qam 2 -3:3:12; sweep 16qam 4 -6:3:9
idmalab compare goodput/* --unpaired --curves goodput --plot goodput.png --force
