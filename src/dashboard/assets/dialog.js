// What the dialogs of a job and of a list share.
import { byId, show } from './view.js';

/**
 * The dialog has the id `name`, and its parts `name-body` and `name-error`.
 * @param {string} name
 * @param {(action: string) => unknown} act is given the `data-key` of a button in the body; what it throws is shown
 * @param {() => void} refresh brings the whole page up to date
 */
export function setUpDialog(name, act, refresh) {
  const leave = () => {
    history.replaceState(null, '', location.pathname);
    show(byId(`${name}-error`));
  };
  // The close event comes a moment late, by when a refresh could have opened the dialog again.
  byId(name).addEventListener('cancel', leave);
  byId(name).addEventListener('submit', leave);

  // A double click must not make two jobs.
  let acting = false;
  byId(`${name}-body`).addEventListener('click', async ({ target }) => {
    const button = target.closest('button');
    if (!button || acting) return;
    acting = true;
    show(byId(`${name}-error`));
    try {
      await act(button.dataset.key);
    } catch (error) {
      show(byId(`${name}-error`), error.message);
    }
    acting = false;
    refresh();
  });
}
