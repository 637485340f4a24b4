% Prints the stages of animal m1 as somnod scores them. Needs liblsl-Matlab on the path.
streams = lsl_resolve_byprop(lsl_loadlib(), 'name', 'somnod-m1-stages');
inlet = lsl_inlet(streams{1});
while true
    [sample, start] = inlet.pull_sample();
    fprintf('%.2f %s\n', start, sample{1});
end
