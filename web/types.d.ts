// What the daemon sends to the page.

interface Mark {
  event: "trigger" | "suppressed" | "output_failed";
  time: number;
  rule: string;
  sham?: boolean;
  reason?: string;
  cause?: string;
}

/** Up to a day of bouts, each as start, end and stage, and of decisions. */
interface Past {
  bouts: [number, number, string][];
  marks: Mark[];
}

interface Summary {
  id: string;
  state: "waiting" | "streaming" | "down" | "ended";
  detail: string;
  channels: { label: string; rate: number; unit: string }[] | null;
  time: number;
  /** Seconds since the newest signal was sampled. */
  age: number | null;
  stage: string;
  quality: string | null;
  calibrated: boolean;
}

interface Tick {
  time: number;
  p: Record<string, number>;
  eeg: number[];
  emg: number[];
  spectrum: number[] | null;
}
