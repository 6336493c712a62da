// What the server answers. Only the type checker reads this file.

export type Truth = "true" | "false" | "unknown";
export type Page<T> = { items: T[]; offset: number; size: number; total: number };
export type Excerpt = { shown: string[]; more: number };
export type Place = { file: string; line: number };
export type Request = Record<string, unknown>;

export type Statement = {
  text: string;
  value: Truth;
  negated: boolean;
  reads: { name: string; absent: boolean; value: unknown }[];
  error: string | null;
  level: Condition | null;
};
export type Condition = {
  expression: string;
  value: Truth;
  statements: Statement[];
  /** The text before each statement, and after the last. */
  gaps: string[] | null;
};
export type RuleReport = Place & {
  decided: boolean;
  title: string | null;
  resource: string | null;
  role: string | null;
  failed: string[];
  summary: string;
  condition: Condition | null;
};
export type Step = {
  stage: "boundary" | "deny" | "allow";
  path: string | null;
  passed: boolean;
  summary: string;
  rules: RuleReport[];
  omitted: number;
};
export type Verdict = { allowed: boolean; reason: string; version: string };
export type Explanation = Verdict & {
  status: number;
  summary: string;
  principal: string | null;
  memberships: string[];
  resource: string | null;
  permission: string | null;
  steps: Step[];
};
export type Answer = {
  explanation: Explanation;
  request: Request;
  requestText: string;
  target: string;
  readsTime: boolean;
  command: string;
  testCase: string;
};

export type NamedRule = Place & { title: string | null };
export type Recorded = Verdict & {
  time: string;
  requestId: string;
  status: number;
  resource: string | null;
  rule: NamedRule | null;
  tokenFailure?: string;
  audiences?: { sent: string[]; wanted: string[] };
  problem?: string;
  shadow?: Verdict & { rule: NamedRule | null; change: "gains" | "loses" | null };
};
export type Entry = { number: number; caller: string; target: string; record: Recorded };
export type Decision = { entry: Entry; today: Answer | null; candidate: Answer | null };

export type Hour = { allowed: boolean; refused: boolean; time: string | null };
export type Day = {
  date: string;
  hours: Hour[];
  windows: { from: string; until: string; time: string }[];
  omitted: number;
};
export type Week = { zone: string; days: Day[]; askedHour: number; isSampled: boolean };

export type Load = { loadedAt: string; lastError: string | null; waitingFor: string | null };
export type Status = {
  server: Load & {
    version: string;
    issuers: { issuer: string; keys: number; error: string | null }[];
    shadow: (Load & { version: string; gains: number; loses: number }) | null;
    files: Record<string, Load>;
  };
  folder: string;
  resources: number;
  bindings: number;
  grants: number;
  denyRules: number;
  boundaries: number;
};
export type Warning = Place & { code: string; message: string; hint: string | null };
export type TreeRow = {
  name: string;
  parent: string | null;
  depth: number;
  children: number;
  selectors: Excerpt;
  tags: Excerpt;
};
export type Resource = Place & { name: string; parent: string | null; facts: [string, Excerpt][] };
export type Rule = NamedRule & {
  expression: string | null;
  inheritedFrom: string | null;
  remark: string | null;
  grant: { endTime: string; justification: string } | null;
  facts: [string, Excerpt][];
};

export type Routes = {
  status: Status;
  decisions: Page<Entry>;
  decision: Decision;
  try: Answer;
  week: Week;
  resources: Page<TreeRow>;
  resource: Resource;
  rules: Page<Rule>;
  warnings: Page<Warning>;
};
