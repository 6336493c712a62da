// What the routes below /me answer.

export interface List<Item> {
  items: Item[];
  complete: boolean;
}

export interface Entitlement {
  name: string;
  resource: string;
  roles: string[];
  maxSeconds: number;
  requiresJustification: boolean;
  requiresApproval: boolean;
}

export interface Grant {
  id: string;
  state: "PENDING" | "ACTIVE" | "DENIED" | "REVOKED" | "EXPIRED" | "ENDED";
  entitlement: string;
  resource: string;
  roles: string[];
  requester: string;
  justification: string;
  seconds: number;
  requestTime: string;
  endTime: string;
  approver: string | null;
  closedBy: string | null;
  reason: string | null;
}

export interface Place {
  resource: string;
  addresses: string[];
  moreAddresses: number;
  when: "always" | "conditional";
  hasGrant: boolean;
  needsToken: boolean;
}

export interface Overview {
  principal: string;
  canWrite: boolean;
  entitlements: List<Entitlement>;
  own: List<Grant>;
  waiting: List<Grant>;
  approved: List<Grant>;
  hiddenRequests: { count: number; audiences: string[] } | null;
}

/** Makes a change, and fails with the server's words. Absent where the server makes none. */
export type Change = ((action: string, body: object) => Promise<void>) | null;
