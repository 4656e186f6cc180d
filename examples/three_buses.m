% A made-up network: a cheap generator, a dear one, and a town behind a weak line.
mpc.baseMVA = 100;

% number type Pd Qd Gs Bs area Vm Va kV zone Vmax Vmin
mpc.bus = [
    1 3   0  0 0 0 1 1 0 230 1 1.1 0.9;
    2 2  20  5 0 0 1 1 0 230 1 1.1 0.9;
    3 1 150 40 0 0 1 1 0 230 1 1.1 0.9;
];

% bus Pg Qg Qmax Qmin Vg base status Pmax Pmin
mpc.gen = [
    1 0 0 100 -100 1 100 1 200 0;
    2 0 0 100 -100 1 100 1 200 0;
];

% polynomial, startup, shutdown, the number of coefficients, and those from the highest power down
mpc.gencost = [
    2 0 0 3 0.02 20 0;
    2 0 0 3 0.05 40 0;
];

% from to r x b rateA rateB rateC tap shift status angmin angmax
mpc.branch = [
    1 2 0.01 0.1 0.02 200 0 0 0 0 1 -30 30;
    1 3 0.01 0.1 0.02  90 0 0 0 0 1 -30 30;
    2 3 0.01 0.1 0.02 200 0 0 0 0 1 -30 30;
];
