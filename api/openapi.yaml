openapi: 3.1.0
info:
  title: peerd
  version: "1"
  description: >-
    The API of one member. The Unix socket api.sock in its home needs no token; the
    optional TCP listener always does. docs/api.md explains the fields.
servers:
  - url: http://127.0.0.1:7651
    description: An example of api.listen.
security:
  - token: []
paths:
  /healthz:
    get:
      operationId: health
      summary: Whether the daemon runs
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Healthy"}}}}
        default: {$ref: "#/components/responses/Error"}
  /readyz:
    get:
      operationId: ready
      summary: Whether the member can broadcast; if not, 503 with the reasons
      parameters:
        - {name: guarantee, in: query, schema: {type: string, enum: [signed, reliable, ordered]}, description: "signed needs no quorum. The default is ordered."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Healthy"}}}}
        default: {$ref: "#/components/responses/Error"}
  /metrics:
    get:
      operationId: metrics
      summary: Prometheus metrics
      responses:
        "200": {description: Success., content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
  /debug/pprof/{profile}:
    get:
      operationId: profile
      summary: One of Go's profiles, if api.pprof is on
      parameters:
        - {name: profile, in: path, required: true, schema: {type: string}, description: "heap, goroutine, profile, trace or another. Empty lists them."}
        - {name: seconds, in: query, schema: {type: integer}, description: "How long to record."}
        - {name: debug, in: query, schema: {type: integer}, description: "Above 0 for text."}
        - {name: gc, in: query, schema: {type: integer}, description: "1 collects garbage first."}
      responses:
        "200": {description: Success., content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: {$ref: "#/components/responses/Error"}
  /dashboard/{file}:
    get:
      operationId: dashboard
      summary: A file of the page that peerctl dashboard opens
      parameters:
        - {name: file, in: path, required: true, schema: {type: string}, description: "Empty is the page."}
      responses:
        "200": {description: Success., content: {text/html: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/openapi.yaml:
    get:
      operationId: describe
      summary: This description
      responses:
        "200": {description: Success., content: {application/yaml: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/status:
    get:
      operationId: status
      summary: The member's account of itself
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/members:
    get:
      operationId: members
      summary: Every member that this one has heard of
      responses:
        "200": {description: Success., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Member"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/topology:
    get:
      operationId: topology
      summary: The graph of the live members
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Topology"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/routes:
    get:
      operationId: routes
      summary: The way that a member's broadcasts take
      parameters:
        - {name: source, in: query, schema: {type: string}, description: "A live member. The default is this one."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Routes"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/diagnosis:
    get:
      operationId: diagnose
      summary: What keeps the member from joining, or degrades it
      responses:
        "200": {description: Success., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Finding"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/ping:
    get:
      operationId: ping
      summary: Time a round trip over the overlay
      parameters:
        - {name: name, in: query, required: true, schema: {type: string}, description: "A member's name or peer id."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, as in 30s (the default)."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Pong"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/evidence:
    get:
      operationId: evidence
      summary: One proof for each member known to have equivocated
      responses:
        "200": {description: Success., content: {application/json: {schema: {type: array, items: {$ref: "#/components/schemas/Evidence"}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/tags:
    get:
      operationId: tags
      summary: The member's tags
      responses:
        "200": {description: Success., content: {application/json: {schema: {type: object, additionalProperties: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
    patch:
      operationId: changeTags
      summary: Set and delete tags
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/TagChange"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {type: object, additionalProperties: {type: string}}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/queries:
    post:
      operationId: query
      summary: Run a handler on members, and collect their signed answers
      parameters:
        - {name: handler, in: query, required: true, schema: {type: string}, description: "The handler's name."}
        - {name: tag, in: query, schema: {type: array, items: {type: string}}, description: "Only members with this KEY=VALUE."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, as in 30s (the default)."}
      requestBody:
        content: {application/octet-stream: {schema: {type: string, format: binary}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Answers"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/leave:
    post:
      operationId: leave
      summary: Leave the cluster and stop
      parameters:
        - {name: force, in: query, schema: {type: boolean}, description: "Leave although the member is a replica."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Healthy"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/broadcast:
    post:
      operationId: broadcast
      summary: Send the body to every member
      parameters:
        - {name: guarantee, in: query, schema: {type: string, enum: [signed, reliable, ordered]}, description: "The default is signed."}
        - {name: topic, in: query, schema: {type: string}, description: "The topic."}
        - {name: lines, in: query, schema: {type: boolean}, description: "Each line is a message."}
        - {name: wait, in: query, schema: {type: boolean}, description: "Also collect receipts from the live members."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, as in 30s (the default)."}
        - name: Prefer
          in: header
          schema: {type: string}
          description: >-
            With wait, a list separated by commas. progress asks for lines of progress before the result.
            extend-timeout starts the wait for receipts anew whenever a member gets further with a large payload.
      requestBody:
        content: {application/octet-stream: {schema: {type: string, format: binary}}}
      responses:
        "200":
          description: Success. If progress was preferred and there was any to tell, the last line is a Sent or an Error.
          content:
            application/json: {schema: {$ref: "#/components/schemas/Sent"}}
            application/x-ndjson:
              schema:
                oneOf:
                  - {$ref: "#/components/schemas/ProgressLine"}
                  - {$ref: "#/components/schemas/Sent"}
                  - {$ref: "#/components/schemas/Error"}
        default: {$ref: "#/components/responses/Error"}
  /v1/log:
    get:
      operationId: log
      summary: The delivery log, one entry a line; if it cannot go on, the last line is an Error
      parameters:
        - {name: after, in: query, schema: {type: integer}, description: "The last cursor already seen."}
        - {name: topic, in: query, schema: {type: string}, description: "Only this topic, and gaps."}
        - {name: follow, in: query, schema: {type: boolean}, description: "Wait for more at the end."}
      responses:
        "200": {description: Success., content: {application/x-ndjson: {schema: {$ref: "#/components/schemas/Entry"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/payloads/{id}:
    get:
      operationId: payload
      summary: A delivered message's bytes
      parameters:
        - {name: id, in: path, required: true, schema: {type: string}, description: "The message's id."}
      responses:
        "200": {description: Success., content: {application/octet-stream: {schema: {type: string, format: binary}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/lookup:
    get:
      operationId: lookup
      summary: The de Bruijn group that covers a key
      parameters:
        - {name: key, in: query, required: true, schema: {type: string}, description: "The key."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Lookup"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/records:
    get:
      operationId: getRecord
      summary: Read a record
      parameters:
        - {name: key, in: query, required: true, schema: {type: string}, description: "The key."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Record"}}}}
        default: {$ref: "#/components/responses/Error"}
    put:
      operationId: putRecord
      summary: Write a record
      parameters:
        - {name: key, in: query, required: true, schema: {type: string}, description: "The key."}
      requestBody:
        content: {application/octet-stream: {schema: {type: string, format: binary}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Record"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/accounts:
    get:
      operationId: account
      summary: Read an account
      parameters:
        - {name: name, in: query, required: true, schema: {type: string}, description: "The account's name."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}}
        default: {$ref: "#/components/responses/Error"}
    post:
      operationId: openAccount
      summary: Open an account; needs the authority's key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Opening"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Account"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/transfers:
    post:
      operationId: transfer
      summary: Pay from an account that the member owns
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Transfer"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Transfer"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/agreements:
    post:
      operationId: agree
      summary: Take part in an agreement
      parameters:
        - {name: timeout, in: query, schema: {type: string}, description: "Ordered waits 30s by default; the others end by themselves."}
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Agreement"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Decision"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/invitations:
    post:
      operationId: invite
      summary: Mint a token; needs the authority's key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Invitation"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Invited"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/revocations:
    post:
      operationId: revoke
      summary: Cut a member off for good; needs the authority's key
      requestBody:
        content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/Revocation"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/replicas/resume:
    post:
      operationId: resumeOrdering
      summary: Let this replica go on without the part of the ordered log that it has lost
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/PBFTStatus"}}}}
        default: {$ref: "#/components/responses/Error"}
  /v1/replicas/{name}:
    put:
      operationId: addReplica
      summary: Make a member a replica; needs the authority's key
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}, description: "A member's name or peer id."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, as in 30s (the default)."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/PBFTStatus"}}}}
        default: {$ref: "#/components/responses/Error"}
    delete:
      operationId: removeReplica
      summary: Make a replica an ordinary member; needs the authority's key
      parameters:
        - {name: name, in: path, required: true, schema: {type: string}, description: "A member's name or peer id."}
        - {name: timeout, in: query, schema: {type: string}, description: "How long to wait, as in 30s (the default)."}
      responses:
        "200": {description: Success., content: {application/json: {schema: {$ref: "#/components/schemas/PBFTStatus"}}}}
        default: {$ref: "#/components/responses/Error"}
components:
  securitySchemes:
    token: {type: http, scheme: bearer}
  responses:
    Error:
      description: The kind decides the status.
      content: {application/json: {schema: {$ref: "#/components/schemas/Error"}}}
  # `go test ./api -run OpenAPI -update` writes the rest from the Go types.
  schemas:
    Account:
      type: object
      properties:
        name: {type: string}
        owner: {type: string}
        balance: {type: integer}
        transfers: {type: integer}
    Agreement:
      type: object
      properties:
        algorithm: {type: string}
        instance: {type: string}
        value: {type: string}
        faults: {type: integer}
        commander: {type: string}
        round_seconds: {type: number}
        wait_seconds: {type: number}
    Answer:
      type: object
      properties:
        member: {type: string}
        member_id: {type: string}
        outcome: {type: string}
        exit_status: {type: integer}
        text: {type: string}
        data: {type: string, contentEncoding: base64}
        truncated: {type: boolean}
        seconds: {type: number}
        proof: {type: string, contentEncoding: base64}
    Answers:
      type: object
      properties:
        id: {type: string}
        asker_id: {type: string}
        handler: {type: string}
        payload: {type: string, contentEncoding: base64}
        answers: {type: array, items: {$ref: "#/components/schemas/Answer"}}
        missing: {type: array, items: {type: string}}
        genesis: {type: string, contentEncoding: base64}
    Conflict:
      type: object
      properties:
        epoch: {type: integer}
        height: {type: integer}
        stopped: {type: boolean}
        past: {type: boolean}
        evidence: {type: string}
    Decision:
      type: object
      properties:
        decision: {oneOf: [{type: string}, {type: "null"}]}
        vector: {type: object, additionalProperties: {oneOf: [{type: string}, {type: "null"}]}}
        faults: {type: integer}
        silent: {type: array, items: {type: string}}
        late: {type: array, items: {type: string}}
        assumption_broken: {type: boolean}
    Entry:
      type: object
      properties:
        cursor: {type: integer}
        id: {type: string}
        source: {type: string}
        source_id: {type: string}
        topic: {type: string}
        guarantee: {type: string}
        position: {type: integer}
        time: {type: string, format: date-time}
        size: {type: integer}
        sha256: {type: string}
        text: {type: string}
        data: {type: string, contentEncoding: base64}
        gap: {$ref: "#/components/schemas/Gap"}
    Error:
      type: object
      properties:
        error: {type: string}
        kind: {type: string}
        accepted: {type: integer}
        reasons: {type: array, items: {type: string}}
        hint: {type: string}
    Evidence:
      type: object
      properties:
        accused: {type: string}
        accused_id: {type: string}
        kind: {type: string}
        id: {type: string}
        guarantee: {type: string}
        cluster: {type: string}
        genesis: {type: string, contentEncoding: base64}
        proof: {type: string, contentEncoding: base64}
    Finding:
      type: object
      properties:
        check: {type: string}
        level: {type: string}
        detail: {type: string}
    Gap:
      type: object
      properties:
        lost: {type: integer}
        reason: {type: string}
    HandlerStatus:
      type: object
      properties:
        name: {type: string}
        event: {type: string}
        runs: {type: integer}
        failures: {type: integer}
        lost: {type: integer}
        backlog: {type: integer}
        failing: {type: string}
    Healthy:
      type: object
      properties:
        ok: {type: boolean}
    Invitation:
      type: object
      properties:
        reusable: {type: boolean}
        join: {type: array, items: {type: string}}
    Invited:
      type: object
      properties:
        token: {type: string}
    LogStatus:
      type: object
      properties:
        cursor: {type: integer}
        trimmed: {type: integer}
        bytes: {type: integer}
    Lookup:
      type: object
      properties:
        key: {type: string}
        group: {type: string}
        members: {type: array, items: {type: string}}
        paths: {type: array, items: {type: array, items: {type: string}}}
    Member:
      type: object
      properties:
        name: {type: string}
        peer_id: {type: string}
        state: {type: string}
        replica: {type: boolean}
        addresses: {type: array, items: {type: string}}
        tags: {type: object, additionalProperties: {type: string}}
        degree: {type: integer}
        parent: {oneOf: [{type: string}, {type: "null"}]}
        group: {oneOf: [{type: string}, {type: "null"}]}
    MemberProgress:
      type: object
      properties:
        name: {type: string}
        have: {type: integer}
    Opening:
      type: object
      properties:
        name: {type: string}
        owner: {type: string}
        credit: {type: integer}
    PBFTStatus:
      type: object
      properties:
        epoch: {type: integer}
        view: {type: integer}
        primary: {type: string}
        committed: {type: integer}
        height: {type: integer}
        replicas: {type: array, items: {type: string}}
        quorum: {type: integer}
        has_quorum: {type: boolean}
        recovering: {type: boolean}
        awaits_locks: {type: boolean}
        conflict: {$ref: "#/components/schemas/Conflict"}
    Pong:
      type: object
      properties:
        member: {type: string}
        seconds: {type: number}
    Progress:
      type: object
      properties:
        size: {type: integer}
        received: {type: integer}
        missing: {type: array, items: {$ref: "#/components/schemas/MemberProgress"}}
    ProgressLine:
      type: object
      properties:
        progress: {$ref: "#/components/schemas/Progress"}
    Record:
      type: object
      properties:
        key: {type: string}
        value: {type: string, contentEncoding: base64}
        text: {type: string}
        owner: {type: string}
        version: {type: integer}
    Revocation:
      type: object
      properties:
        member: {type: string}
        token: {type: boolean}
    Routes:
      type: object
      properties:
        source: {type: string}
        routes: {type: array, items: {type: array, items: {type: string}}}
        faults_tolerated: {type: integer}
        flooding: {type: boolean}
    Sent:
      type: object
      properties:
        id: {type: string}
        position: {type: integer}
        guarantee: {type: string}
        count: {type: integer}
        received: {type: array, items: {type: string}}
        missing: {type: array, items: {type: string}}
    Status:
      type: object
      properties:
        name: {type: string}
        peer_id: {type: string}
        cluster: {type: string}
        version: {type: string}
        ready: {type: boolean}
        problems: {type: array, items: {type: string}}
        revoked: {type: boolean}
        overlay: {type: string}
        members: {type: integer}
        links: {type: integer}
        neighbors: {type: array, items: {type: string}}
        ring: {type: array, items: {type: string}}
        parent: {oneOf: [{type: string}, {type: "null"}]}
        group: {oneOf: [{type: string}, {type: "null"}]}
        faults: {type: integer}
        faults_tolerated: {type: integer}
        flooding: {type: boolean}
        pbft: {$ref: "#/components/schemas/PBFTStatus"}
        log: {$ref: "#/components/schemas/LogStatus"}
        handlers: {type: array, items: {$ref: "#/components/schemas/HandlerStatus"}}
        addresses: {type: array, items: {type: string}}
        mdns: {type: string}
        misbehave: {type: string}
        uptime_seconds: {type: number}
        counters: {type: object, additionalProperties: {type: integer}}
    TagChange:
      type: object
      properties:
        set: {type: object, additionalProperties: {type: string}}
        delete: {type: array, items: {type: string}}
    Topology:
      type: object
      properties:
        nodes: {type: array, items: {type: string}}
        edges: {type: array, items: {type: array, items: {type: string}}}
        connectivity: {type: integer}
        lambda2: {type: number}
        diameter: {type: integer}
        parents: {type: object, additionalProperties: {type: string}}
        ring: {type: array, items: {type: string}}
        ring_edges: {type: array, items: {type: array, items: {type: string}}}
        groups: {type: object, additionalProperties: {type: array, items: {type: string}}}
    Transfer:
      type: object
      properties:
        from: {type: string}
        to: {type: string}
        amount: {type: integer}
        number: {type: integer}
