// What the server answers. Only the type checker reads this file.

export type Truth = "true" | "false" | "unknown";
export type Page<T> = {
  items: T[];
  offset: number;
  size: number;
  total: number;
  /** The server stopped counting. */
  isLowerBound?: boolean;
};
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
  /** The caller's grant that would have allowed it, were it active. */
  missedGrant: Grant | null;
  /** One that the caller is eligible for, and that would allow it. */
  entitlement: string | null;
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
  ended?: boolean;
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
  pending: number;
  connections: number;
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
export type Tree = Page<TreeRow> & { principal?: string };
export type Resource = Place & { name: string; parent: string | null; facts: [string, Excerpt][] };
export type Rule = NamedRule & {
  expression: string | null;
  inheritedFrom: string | null;
  remark: string | null;
  facts: [string, Excerpt][];
};

export type Person = { name: string; isSet: boolean; isSuspended: boolean; memberOf: Excerpt };
export type When = "always" | "conditional" | "on_request";
export type Via = Place & {
  groups: Excerpt;
  role: string;
  condition: string | null;
  grant: string | null;
};
export type AccessRow = {
  principal: string;
  resource: string;
  permission: string;
  when: When;
  entitlement: string | null;
  via: Via[];
  omitted: number;
  restrictions: Excerpt;
};
export type GroupMember = { name: string; access: [permission: string, when: When][] };
export type Entitlement = Place & {
  name: string;
  resource: string;
  roles: Excerpt;
  eligible: Excerpt;
  approvers: Excerpt;
  maxSeconds: number;
  isEligible: boolean;
  approves: boolean;
};
export type Grant = {
  id: string;
  state: "PENDING" | "EXPIRED" | "ACTIVE" | "ENDED" | "DENIED" | "REVOKED";
  entitlement: string;
  resource: string;
  requester: string;
  justification: string;
  durationSeconds: number;
  requestTime: string;
  startTime: string | null;
  endTime: string;
  approver: string | null;
  closedBy: string | null;
  reason: string | null;
};
export type Connection = {
  requestId: string;
  principal: string | null;
  resource: string | null;
  target: string;
  isTunnel: boolean;
  opened: string;
};

export type Routes = {
  status: Status;
  decisions: Page<Entry>;
  decision: Decision;
  try: Answer;
  week: Week;
  resources: Tree;
  reached: Tree;
  resource: Resource;
  rules: Page<Rule>;
  warnings: Page<Warning>;
  people: Page<string>;
  person: Person;
  access: Page<AccessRow> & { isComplete: boolean | null };
  members: Page<GroupMember>;
  entitlements: Page<Entitlement>;
  pending: Page<Grant>;
  active: Page<Grant>;
  finished: Page<Grant>;
  connections: Page<Connection>;
};
