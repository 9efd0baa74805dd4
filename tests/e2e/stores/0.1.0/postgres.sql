SET statement_timeout = 0;
SET lock_timeout = 0;
SET idle_in_transaction_session_timeout = 0;
SET client_encoding = 'UTF8';
SET standard_conforming_strings = on;
SELECT pg_catalog.set_config('search_path', '', false);
SET check_function_bodies = false;
SET xmloption = content;
SET client_min_messages = warning;
SET row_security = off;
CREATE SCHEMA pushfan;
SET default_tablespace = '';
SET default_table_access_method = heap;
CREATE TABLE pushfan.batch_rows (
    id bigint NOT NULL,
    packed bytea NOT NULL
);
ALTER TABLE ONLY pushfan.batch_rows ALTER COLUMN packed SET STORAGE EXTERNAL;
CREATE TABLE pushfan.batches (
    id bigint NOT NULL,
    owner bigint NOT NULL,
    origin text NOT NULL COLLATE pg_catalog."C",
    first_index bigint NOT NULL,
    row_count bigint NOT NULL,
    bytes bigint NOT NULL,
    pending bigint NOT NULL,
    statuses bigint NOT NULL,
    outcomes bytea NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
ALTER TABLE pushfan.batches ALTER COLUMN id ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME pushfan.batches_id_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE pushfan.idempotency_keys (
    hash bytea NOT NULL,
    digest bytea NOT NULL,
    job bigint NOT NULL
);
CREATE TABLE pushfan.identities (
    node bigint NOT NULL,
    name text NOT NULL COLLATE pg_catalog."C",
    public_key text NOT NULL COLLATE pg_catalog."C"
);
CREATE TABLE pushfan.job_specs (
    job bigint NOT NULL,
    spec bytea NOT NULL
);
CREATE TABLE pushfan.jobs (
    seq bigint NOT NULL,
    id text NOT NULL COLLATE pg_catalog."C",
    state bigint NOT NULL,
    total bigint NOT NULL,
    pending bigint NOT NULL,
    tally bytea NOT NULL,
    created_ms bigint NOT NULL,
    draft_changed_ms bigint NOT NULL,
    started_ms bigint NOT NULL,
    finished_ms bigint NOT NULL,
    webhook_due_ms bigint NOT NULL,
    webhook_attempts bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
ALTER TABLE pushfan.jobs ALTER COLUMN seq ADD GENERATED ALWAYS AS IDENTITY (
    SEQUENCE NAME pushfan.jobs_seq_seq
    START WITH 1
    INCREMENT BY 1
    NO MINVALUE
    NO MAXVALUE
    CACHE 1
);
CREATE TABLE pushfan.leases (
    batch bigint NOT NULL,
    job bigint NOT NULL,
    flow text NOT NULL COLLATE pg_catalog."C",
    origin text NOT NULL COLLATE pg_catalog."C",
    node bigint NOT NULL,
    fence bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
CREATE TABLE pushfan.migrations (
    version bigint NOT NULL,
    applied_ms bigint NOT NULL
);
CREATE TABLE pushfan.nodes (
    id bigint NOT NULL,
    expires_ms bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
CREATE TABLE pushfan.pauses (
    origin text NOT NULL COLLATE pg_catalog."C",
    until_ms bigint NOT NULL
);
CREATE TABLE pushfan.probes (
    filler bytea NOT NULL
);
ALTER TABLE ONLY pushfan.probes ALTER COLUMN filler SET STORAGE EXTERNAL;
CREATE TABLE pushfan.queue (
    batch bigint NOT NULL,
    job bigint NOT NULL,
    flow text NOT NULL COLLATE pg_catalog."C",
    due_ms bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
CREATE TABLE pushfan.totals (
    backlog bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
CREATE TABLE pushfan.trash (
    owner bigint NOT NULL
);
CREATE TABLE pushfan.uploads (
    id bigint NOT NULL,
    node bigint NOT NULL,
    row_count bigint NOT NULL,
    pending bigint NOT NULL
)
WITH (fillfactor='70', autovacuum_vacuum_scale_factor='0.02', vacuum_truncate='false');
INSERT INTO pushfan.batch_rows VALUES (1, '\x0107000275301b68747470733a2f2f707573682e6578616d706c652f707573682f30047ee8576c31edb6d8dbdcba7bd4329cdf6e84366c4f51fa6f2cbd58f7ac61144571c93c5da3999b50546e049d7b890a12b314fc3df0573c520f209fdd7ccc75c164dd504ab3d022a8eaaa8edc07dc24d407010275311b68747470733a2f2f707573682e6578616d706c652f707573682f31043a96ede937e59086f86f84af4994e267ef987e2c23b64d0d186696324592492eb42b0432b624309de2f1f1d7f1494f633d5e4022a9b940c2061a500d3aa77347d3790e401fa5b575658d9076850be1f8');
INSERT INTO pushfan.batch_rows VALUES (2, '\x01c30203626164086e6f6e73656e736505326c696e6520313a20656e64706f696e743a207468652055524c206d75737420737461727420776974682068747470733a2f2f');
INSERT INTO pushfan.batch_rows VALUES (3, '\x0107000275351b68747470733a2f2f707573682e6578616d706c652f707573682f3504269cc483cb8e1bcfc48772e4caa362b40b559484105379a05f61aa0b0a9b86fb051ab89731078d77e0cd70089c41a9c0fa9d7c94f5d4585f6a5893d2b30f71a3987c7d8544305fc248e19a1a2f075507');
INSERT INTO pushfan.batch_rows VALUES (4, '\x010700037531301c68747470733a2f2f707573682e6578616d706c652f707573682f3130043c12922541e1e2f21fb6577eb36a8d0ea748ba074c65b9cefc4adee62f0acec0135adbf73b80d963b8dc256ec3f6906f20988ae4060dde63ba484b770dfd01211515ca4cfca9d797488d595023fe29ce0701037531311c68747470733a2f2f707573682e6578616d706c652f707573682f31310455e7b80b1d66552cd392d2c6b2a1b9cf84aa9a561495760508bbe3f651ae25008af3f02142ccf5a58579e3936e32f0c25a39ce16b013b397e4dd41891635dff90bf4b62185aecc8837be096baa0a3013');
INSERT INTO pushfan.batch_rows VALUES (5, '\x010700037531321c68747470733a2f2f707573682e6578616d706c652f707573682f31320437d62fee2c7fb59eb55557b355147cff045f00dcd1c5830a4aa04426dd911a7ad4552312e579b6d37fad7c6874c4c2cf64e1d4d11a6718aefd8947c1008ea1376e19949d3c24cc28c339effc5eee04cb');
INSERT INTO pushfan.batch_rows VALUES (6, '\x010700037532301c68747470733a2f2f707573682e6578616d706c652f707573682f3230045cb7c4708a3a2a03d0caf25f2e0a3c92ad22d5033489241cb4aa698b296441d651a86a288d3d634d971958d062b911995b31e12f16c779bb3e02f9346a34781e061abfbff656814ac0b10b52986b88620701037532311c68747470733a2f2f707573682e6578616d706c652f707573682f32310486efe9cc7ffb5437c9a793ba4264012a4df182a206af350c19273520a6465904144992db221d8744722155b1f04b8503b0ea0ae8f07774804557f8a8d6779f93f3cdd6ac95a0c2d6ffb3b542c4650a160702037532321c68747470733a2f2f707573682e6578616d706c652f707573682f32320468e6223e11c0744355424d0a0079bdd262e62b1b8361240f459fb519253957c686e888b038e92ac4bc8a9df7b5ebfc9a0cf75c5a8a30bfcce0ec9260ed9b21622e4aee8d2783199d9ef947f7507fdbc2');
INSERT INTO pushfan.batch_rows VALUES (7, '\x010700037533301c68747470733a2f2f707573682e6578616d706c652f707573682f3330046a04f46c3e3d72235e06c9162e8de866f3457d5d61e49d3529adb707c1cec1dd4b7f31d247e7f2b5cafea5c6f8ecb74b23fb3a329b584a4898cbe7cf54a52a579d50065de55767287c1029f104851fa10701037533311c68747470733a2f2f707573682e6578616d706c652f707573682f333104bdbd26a65b5d0ea6e8a2bc1cff8705589f31d4978259db70cab1d6845c3aeb739782756ed60d34f5260ee68eb46cce2ae11e59f6b9065e9b6b3a7d07544e8bffa822b6ecdb958b5ed6b915cf5023dded');
INSERT INTO pushfan.batch_rows VALUES (8, '\x010700037534301c68747470733a2f2f707573682e6578616d706c652f707573682f34300429289d946889a710af8930058fff205d331aa697b8a2e54421f6475e5f130fba5cbbec8f98d3bbf34c2f2bbcc0ac62ee9ad485555251be2cb9a3226d744d94a073b497947052aa3ad4293bf700abc7770701037534311c68747470733a2f2f707573682e6578616d706c652f707573682f343104620051c1b1a4a89553eafdbf8ad64b40ffae5be8d67bc4684f1143a60c400602fdac69beac972e61867c99fdadb31036b82d37cf8051e4a5fe8eb99c934d64b139ffa534ea3806ff76c5073a93c4837e');
INSERT INTO pushfan.batch_rows VALUES (9, '\x010700037535301c68747470733a2f2f707573682e6578616d706c652f707573682f353004ef3447f68fe8cb2e5d56069befb4b91a2f7d2824dc369dd1ce819eebcfe02588858e256c4c209aded9a3a013c93dd02704cf347b599e845da9d72c6be4beff7d520efdf2ab5801bd6a49b4ae1b5c81610701037535311c68747470733a2f2f707573682e6578616d706c652f707573682f353104adfb076b49a9ddd49d0636679b417c796f12d3ba5223c387c69e6d36149fdec6e774a56971a9e0a082b952e7ecc00c220ed26970c5ab7801f09c8efb34e30a040dce1c56b71a96522e1605be568621e0');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (2, 1, '', 0, 1, 68, 0, 8, '\x0100010305000000');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (1, 1, 'https://push.example', 0, 2, 229, 0, 6, '\x010001010001c90100010201019a0300');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (3, 2, 'https://push.example', 0, 1, 115, 0, 2, '\x010001010001c90100');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (4, 3, 'https://push.example', 0, 2, 233, 1, 3, '\x010001001501f40300a0c1cc93cc3101010001c90100');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (5, 4, 'https://push.example', 0, 1, 117, 1, 1, '\x010001001501f40300d5b2bc93cc31');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (7, 6, 'https://push.example', 0, 2, 233, 2, 1, '\x');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (8, 7, 'https://push.example', 0, 2, 233, 2, 1, '\x');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (9, 8, 'https://push.example', 0, 2, 233, 0, 128, '\x');
INSERT INTO pushfan.batches OVERRIDING SYSTEM VALUE VALUES (6, 5, 'https://push.example', 0, 3, 349, 2, 3, '\x010001010001c9010002000000000000');
INSERT INTO pushfan.idempotency_keys VALUES ('\xb2889245a49af82140c5a4e397172907e2dd7256560d35ccd2be8cfe03a70d0e', '\xc90264e7d1711bcb4c220101ec547b7e8dcb808dddc9b33ca57bc7434e04e49d', 1);
INSERT INTO pushfan.identities VALUES (3292867531485982162, 'default', 'BOWSzylUTfnkVsxTX_syVCNlVOuzZZ9grpvme44gujMBsxFVVe_eN-fZ1TxWecw5a7YYU-JnaUgUwrWKDOByxCQ');
INSERT INTO pushfan.job_specs VALUES (1, '\x01d8040400046e6577730001046b6570740764656661756c74010000000000');
INSERT INTO pushfan.job_specs VALUES (2, '\x0180a3050000000001046b6570740764656661756c74010000001b687474703a2f2f3132372e302e302e313a32373132382f686f6f6b00');
INSERT INTO pushfan.job_specs VALUES (3, '\x0180a3050000000001046b6570740764656661756c74000000000000');
INSERT INTO pushfan.job_specs VALUES (4, '\x0180a3050000000000000764656661756c74010000000000');
INSERT INTO pushfan.job_specs VALUES (5, '\x0180a3050000000001046b6570740764656661756c74010000001b687474703a2f2f3132372e302e302e313a32373132382f686f6f6b00');
INSERT INTO pushfan.job_specs VALUES (6, '\x0180a3050000000001046b6570740764656661756c74020000000001');
INSERT INTO pushfan.job_specs VALUES (7, '\x0180a3050000000001046b6570740764656661756c740180b08fe6b27700000000');
INSERT INTO pushfan.job_specs VALUES (8, '\x0180a3050000000001046b6570740764656661756c74010000000001');
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (1, 'egw4n59w9w20hg86my6zmc594a', 3, 3, 0, '\x01010001020101030501', 1704067210866, 0, 1704067210866, 1704067211000, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (2, '39m5p002mmjp2vdsrpp082t9t2', 3, 1, 0, '\x01010001', 1704067210926, 0, 1704067210926, 1704067211000, 1704067231016, 1);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (3, 'va6wx3jdmac9hxyphapwz1xxr3', 2, 2, 1, '\x01000001010001', 1704067210972, 0, 1704067210972, 0, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (4, 'cchhv1n526t7pmja9vfk8hr6x6', 2, 1, 1, '\x01000001', 1704067210997, 0, 1704067210997, 0, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (6, '90tn0b1yym31rja1nfb2ha65dv', 0, 2, 2, '\x01000002', 1704067211042, 1704067211042, 0, 0, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (7, '42g5errcs8sy3sxm4ttnf7zpn3', 2, 2, 2, '\x01000002', 1704067211050, 0, 4102444800000, 0, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (8, '6y22gww1xmhjgbj7ycajqtmztb', 4, 2, 0, '\x01070002', 1704067211063, 0, 0, 1704067211073, 0, 0);
INSERT INTO pushfan.jobs OVERRIDING SYSTEM VALUE VALUES (5, '2fqb22bkw4k6z6sf3cadt5yqpc', 2, 3, 2, '\x01000002010001', 1704067211025, 0, 1704067211025, 0, 0, 0);
INSERT INTO pushfan.leases VALUES (6, 5, '1https://push.example 0000000000000005', 'https://push.example', 3292867531485982162, 3292867531485982172);
INSERT INTO pushfan.migrations VALUES (1, 1704067210629);
INSERT INTO pushfan.nodes VALUES (3292867531485982162, 1704067226346);
INSERT INTO pushfan.queue VALUES (4, 3, '0https://push.example 0000000000000003', 1704069374113);
INSERT INTO pushfan.queue VALUES (5, 4, '1https://push.example 0000000000000004', 1704069110101);
INSERT INTO pushfan.queue VALUES (8, 7, '1https://push.example 0000000000000007', 4102444800000);
INSERT INTO pushfan.totals VALUES (8);
SELECT pg_catalog.setval('pushfan.batches_id_seq', 9, true);
SELECT pg_catalog.setval('pushfan.jobs_seq_seq', 8, true);
ALTER TABLE ONLY pushfan.batch_rows
    ADD CONSTRAINT batch_rows_pkey PRIMARY KEY (id);
ALTER TABLE ONLY pushfan.batches
    ADD CONSTRAINT batches_pkey PRIMARY KEY (owner, id);
ALTER TABLE ONLY pushfan.idempotency_keys
    ADD CONSTRAINT idempotency_keys_pkey PRIMARY KEY (hash);
ALTER TABLE ONLY pushfan.identities
    ADD CONSTRAINT identities_pkey PRIMARY KEY (node, name);
ALTER TABLE ONLY pushfan.job_specs
    ADD CONSTRAINT job_specs_pkey PRIMARY KEY (job);
ALTER TABLE ONLY pushfan.jobs
    ADD CONSTRAINT jobs_id_key UNIQUE (id);
ALTER TABLE ONLY pushfan.jobs
    ADD CONSTRAINT jobs_pkey PRIMARY KEY (seq);
ALTER TABLE ONLY pushfan.leases
    ADD CONSTRAINT leases_pkey PRIMARY KEY (batch);
ALTER TABLE ONLY pushfan.migrations
    ADD CONSTRAINT migrations_pkey PRIMARY KEY (version);
ALTER TABLE ONLY pushfan.nodes
    ADD CONSTRAINT nodes_pkey PRIMARY KEY (id);
ALTER TABLE ONLY pushfan.pauses
    ADD CONSTRAINT pauses_pkey PRIMARY KEY (origin);
ALTER TABLE ONLY pushfan.queue
    ADD CONSTRAINT queue_pkey PRIMARY KEY (batch);
ALTER TABLE ONLY pushfan.trash
    ADD CONSTRAINT trash_pkey PRIMARY KEY (owner);
ALTER TABLE ONLY pushfan.uploads
    ADD CONSTRAINT uploads_pkey PRIMARY KEY (id);
CREATE INDEX idempotency_keys_by_job ON pushfan.idempotency_keys USING btree (job);
CREATE INDEX jobs_by_state ON pushfan.jobs USING btree (state, seq);
CREATE INDEX jobs_cancelling ON pushfan.jobs USING btree (state, finished_ms) WHERE ((state = 4) AND (finished_ms = 0));
CREATE INDEX jobs_drafts ON pushfan.jobs USING btree (draft_changed_ms) WHERE (draft_changed_ms > 0);
CREATE INDEX jobs_finished ON pushfan.jobs USING btree (finished_ms) WHERE ((finished_ms > 0) AND (webhook_due_ms = 0));
CREATE INDEX jobs_with_webhook ON pushfan.jobs USING btree (webhook_due_ms) WHERE (webhook_due_ms > 0);
CREATE INDEX leases_by_job ON pushfan.leases USING btree (job);
CREATE INDEX queue_by_job ON pushfan.queue USING btree (job);
CREATE INDEX queue_ready ON pushfan.queue USING btree (flow, batch) WHERE (due_ms = 0);
CREATE INDEX queue_waiting ON pushfan.queue USING btree (due_ms) WHERE (due_ms > 0);
