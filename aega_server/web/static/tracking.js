// Finds an optimum of one view in the next, so that ticks, the selection and the focus stay with it as ranks shift.

// An optimum that has improved is sought within this fraction of each variable's range.
const MAX_TRACKING_DISTANCE = 0.25;

// Within one revision: the rank in `view` of the optimum that had `rank` in `previous`, or -1.
function trackOptimum(previous, rank, { optima, variables, map }) {
  const tracked = previous.optima[rank];
  if (!tracked) return -1;
  const getAxisDistance = (a, b, axis) => {
    const { choices, isPeriodic } = variables[map.freeColumns[axis]];
    const distance = Math.abs(a.coordinates[axis + 1] - b.coordinates[axis + 1]) || 0;
    return choices ? Math.sign(distance) : isPeriodic ? Math.min(distance, 1 - distance) : distance;
  };
  const getDistance = (a, b) => Math.max(...map.freeColumns.map((_, axis) => getAxisDistance(a, b, axis)));
  const distances = optima.map((optimum) => getDistance(tracked, optimum));
  const minDistance = Math.min(...distances);
  const nearest = distances.indexOf(minDistance);
  // An optimum that was nearer to the candidate, or the candidate itself, is its true predecessor.
  const isPredecessor = nearest >= 0 && previous.optima.every((optimum) => getDistance(optimum, optima[nearest]) >= minDistance);
  const isUnmovedOther = nearest >= 0 && previous.optima.some((optimum) => optimum !== tracked && getDistance(optimum, optima[nearest]) === 0);
  return isPredecessor || (minDistance <= MAX_TRACKING_DISTANCE && !isUnmovedOther) ? nearest : -1;
}

// Across revisions the coordinates are not comparable, but every run keeps its id.
function trackAcrossRevisions(previous, rank, { optima }) {
  return optima.findIndex(({ id }) => id !== null && id === previous.optima[rank]?.id);
}
